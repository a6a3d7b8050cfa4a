//! Splitting SQL into words, as far as is needed to find the names in a statement.

#[derive(Debug, PartialEq, Eq)]
enum Word {
    /// A keyword or a name, in lower case.
    Bare(String),
    Quoted(String),
    Sign(char),
}

/// A statement's words, and how far they have been taken.
pub(crate) struct Words {
    words: Vec<Word>,
    next: usize,
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || !character.is_ascii() || matches!(character, '_' | '$')
}

/// The text up to the closing `quote`, and what follows that.
fn unquote(text: &str, quote: char) -> (String, &str) {
    let mut plain = String::new();
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        if character == quote && !characters.as_str().starts_with(quote) {
            break;
        }
        let is_escape = character == quote || (character == '\\' && quote != '`');
        if !is_escape {
            plain.push(character);
        } else if let Some(escaped) = characters.next() {
            plain.push(escaped);
        }
    }
    (plain, characters.as_str())
}

impl Words {
    pub(crate) fn new(text: &str) -> Self {
        let mut words = Vec::new();
        let lower = text.to_lowercase();
        let mut rest = lower.trim_start();
        while let Some(first) = rest.chars().next() {
            // What stands in such a comment is executed.
            if let Some(code) = rest.strip_prefix("/*!").or(rest.strip_prefix("/*m!")) {
                rest = code.trim_start_matches(|digit: char| digit.is_ascii_digit());
            } else if let Some(after) = rest.strip_prefix("*/") {
                rest = after;
            } else if let Some(comment) = rest.strip_prefix("/*") {
                rest = comment.split_once("*/").map_or("", |(_, after)| after);
            } else if first == '#' || rest.starts_with("--") {
                rest = rest.split_once('\n').map_or("", |(_, after)| after);
            } else if matches!(first, '`' | '"' | '\'') {
                let (plain, after) = unquote(&rest[1..], first);
                words.push(Word::Quoted(plain));
                rest = after;
            } else if is_in_word(first) {
                let (word, after) = rest.split_at(rest.find(|next| !is_in_word(next)).unwrap_or(rest.len()));
                words.push(Word::Bare(word.to_owned()));
                rest = after;
            } else {
                words.push(Word::Sign(first));
                rest = &rest[1..];
            }
            rest = rest.trim_start();
        }
        Self { words, next: 0 }
    }

    /// Takes the next word if it is one of `keywords`.
    pub(crate) fn take(&mut self, keywords: &[&'static str]) -> Option<&'static str> {
        let Some(Word::Bare(word)) = self.words.get(self.next) else { return None };
        let found = keywords.iter().find(|keyword| *keyword == word)?;
        self.next += 1;
        Some(found)
    }

    /// Takes words for as long as they are among `keywords`. Returns whether there was any.
    pub(crate) fn skip(&mut self, keywords: &[&'static str]) -> bool {
        let start = self.next;
        while self.take(keywords).is_some() {}
        self.next > start
    }

    /// Takes all words up to and including the first of `keywords`, if there is any.
    pub(crate) fn find(&mut self, keywords: &[&'static str]) -> Option<&'static str> {
        let start = self.next;
        while self.next < self.words.len() {
            if let Some(found) = self.take(keywords) {
                return Some(found);
            }
            self.next += 1;
        }
        self.next = start;
        None
    }

    /// Anywhere in the statement, taken or not.
    pub(crate) fn has(&self, keyword: &str) -> bool {
        self.words.iter().any(|word| matches!(word, Word::Bare(bare) if bare == keyword))
    }

    pub(crate) fn has_sign(&self, sign: char) -> bool {
        self.words.contains(&Word::Sign(sign))
    }

    pub(crate) fn take_sign(&mut self, sign: char) -> bool {
        let is_there = self.words.get(self.next) == Some(&Word::Sign(sign));
        self.next += usize::from(is_there);
        is_there
    }

    pub(crate) fn name(&mut self) -> Option<String> {
        let (Word::Bare(name) | Word::Quoted(name)) = self.words.get(self.next)? else { return None };
        self.next += 1;
        Some(name.clone())
    }

    /// `schema/name`, from a name with or without its schema.
    pub(crate) fn full_name(&mut self, schema: &str) -> Option<String> {
        let first = self.name()?;
        Some(if self.take_sign('.') {
            format!("{first}/{}", self.name()?)
        } else {
            format!("{schema}/{first}")
        })
    }
}
