//! Finds contractions: sequences that the server weighs otherwise than the sum of their parts.
//!
//! No statement lists them and there are too many sequences to try, so the search needs candidates.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Result, ensure};
use recover_tests::server::Connection;
use regex::bytes::Regex;

use super::catalog::Collation;
use super::table::{Table, Text, Weights, literal, split_weights};

/// The tailorings whose contractions come from Unicode's own table rather than from rules.
pub(super) const UNTAILORED: [&str; 4] = ["unicode_ci", "unicode_520_ci", "thai_520_w2", "uca1400"];

/// Keeps sequences apart. Katakana VU is in no contraction, and its weights are unusual at every level.
pub(super) const SEPARATOR: u32 = 0x30F4;

/// Unicode's contractions keep within a script, and so within an aligned range of this many codes.
const SCRIPT: u32 = 0x100;
const FIRST_COMPUTED_WEIGHT: u32 = 0xFB00;
const LONGEST: usize = 8;
const BATCH: usize = 256;

/// The sequences named in the tailoring rules (`&C < ch <<< Ch`) among the strings of `program`.
pub(super) fn rule_words(program: &[u8]) -> Result<BTreeSet<Text>> {
    let rules = Regex::new(r"(?-u)&[ a-zA-Z0-9\\]+<[ a-zA-Z0-9\\&<=/\[\]]+")?;
    let word = Regex::new(r"(?-u)[a-zA-Z0-9\\]+")?;
    let character = Regex::new(r"(?-u)\\u[0-9a-fA-F]{4}|.")?;
    let mut words = BTreeSet::new();
    for word in rules.find_iter(program).flat_map(|rules| word.find_iter(rules.as_bytes())) {
        let codes = character.find_iter(word.as_bytes()).map(|character| match character.as_bytes() {
            &[letter] => Ok(letter.into()),
            escape => Ok(u32::from_str_radix(str::from_utf8(&escape[2..])?, 16)?),
        });
        words.insert(codes.collect::<Result<Text>>()?);
    }
    words.retain(|word| (2..=LONGEST).contains(&word.len()));
    ensure!(words.contains(&vec![b'c'.into(), b'h'.into()]), "the server's program shows no tailoring rules");
    Ok(words)
}

/// Adds the contractions of `collation` to `tables`, one for each of its levels, and to `candidates`.
pub(super) fn discover(
    connection: &mut Connection,
    collation: &Collation,
    tables: &mut [Table],
    candidates: &mut BTreeSet<Text>,
) -> Result<()> {
    let mut search = Search { connection, collation, tables, starters: HashSet::new() };
    search.try_all(pairs(0x20..0x80, 0x20..0x80))?;
    if UNTAILORED.contains(&collation.tailoring.as_str()) {
        search.try_scripts()?;
    }
    // Shorter ones first, or a sequence that merely holds a contraction would pass for one.
    for length in 2..=LONGEST {
        search.try_all(candidates.iter().filter(|text| text.len() == length).cloned())?;
    }

    // A contraction that weighs the same as its parts shows only by taking characters from another.
    let found: Vec<Text> = search.tables[0].contractions.keys().cloned().collect();
    let mut overlaps = Vec::new();
    for first in candidates.iter().chain(&found).collect::<BTreeSet<_>>() {
        for (head, tail) in (1..first.len()).map(|split| first.split_at(split)) {
            let continuing = found.iter().filter(|second| second.starts_with(tail));
            overlaps.extend(continuing.map(|second| [head, second].concat()));
        }
    }
    search.try_all(overlaps.into_iter().chain(found.iter().cloned()))?;
    ensure!(search.tables[0].contractions.len() == found.len(), "contractions overlap in an unknown way");
    candidates.extend(found);
    Ok(())
}

fn pairs(
    firsts: impl Iterator<Item = u32>,
    seconds: impl Iterator<Item = u32> + Clone,
) -> impl Iterator<Item = Text> {
    firsts.flat_map(move |first| seconds.clone().map(move |second| vec![first, second]))
}

struct Search<'a> {
    connection: &'a mut Connection,
    collation: &'a Collation,
    tables: &'a mut [Table],
    starters: HashSet<u32>,
}

impl Search<'_> {
    /// Tries letters with accents, all pairs within a script, and all triples that start as a pair does.
    fn try_scripts(&mut self) -> Result<()> {
        self.try_all(pairs(0..0x530, (0x300..0x370).chain([0xB7, 0x387])))?;
        for start in (0..0x2_0000).step_by(SCRIPT as usize) {
            let is_listed =
                |&code: &u32| self.tables[0].character(code).first() < Some(&FIRST_COMPUTED_WEIGHT);
            let script: Text = (start..start + SCRIPT).filter(is_listed).collect();
            let script = script.iter().copied();
            self.try_all(pairs(script.clone(), script.clone()))?;
            let starters: Text = script.clone().filter(|code| self.starters.contains(code)).collect();
            for starter in starters {
                self.try_all(
                    pairs(script.clone(), script.clone()).map(|pair| [&[starter], &pair[..]].concat()),
                )?;
            }
        }
        Ok(())
    }

    fn try_all(&mut self, candidates: impl Iterator<Item = Text>) -> Result<()> {
        let candidates: Vec<Text> = candidates.collect();
        for batch in candidates.chunks(BATCH) {
            let joined = batch.join(&SEPARATOR);
            let sql = format!("SELECT WEIGHT_STRING({})", self.collation.convert(&literal(&joined)));
            if self.fetch(&sql)?.concat() != self.predict(&joined).concat() {
                self.try_each(batch)?;
            }
        }
        Ok(())
    }

    fn try_each(&mut self, candidates: &[Text]) -> Result<()> {
        let levels = &self.collation.levels;
        let columns = candidates.iter().flat_map(|text| {
            let text = self.collation.convert(&literal(text));
            levels.iter().map(move |level| format!("WEIGHT_STRING({text} LEVEL {level})"))
        });
        let sql = format!("SELECT {}", columns.collect::<Vec<_>>().join(", "));
        for (text, measured) in candidates.iter().zip(self.fetch(&sql)?.chunks(levels.len())) {
            // Every level gets the contraction, as it hides shorter ones even where it changes no weight.
            if self.predict(text) != measured {
                self.starters.insert(text[0]);
                for (table, weights) in self.tables.iter_mut().zip(measured) {
                    table.contractions.insert(text.clone(), weights.clone());
                }
            }
        }
        Ok(())
    }

    fn fetch(&mut self, sql: &str) -> Result<Vec<Weights>> {
        let columns: Vec<_> = self.connection.rows(sql)?.into_iter().flatten().collect();
        ensure!(columns.iter().all(Option::is_some), "no weights from {sql:.200}");
        Ok(columns.iter().flatten().map(|bytes| split_weights(bytes, 2)).collect())
    }

    /// The weights of `text` at each level, going by the contractions found so far.
    fn predict(&self, mut text: &[u32]) -> Vec<Weights> {
        let mut levels = vec![Weights::new(); self.tables.len()];
        while let Some(first) = text.first() {
            let longest = if self.starters.contains(first) { text.len().min(LONGEST) } else { 1 };
            let length =
                (2..=longest).rfind(|&length| self.tables[0].contractions.contains_key(&text[..length]));
            for (weights, table) in levels.iter_mut().zip(&*self.tables) {
                weights.extend(
                    length.map_or(table.character(*first), |length| &table.contractions[&text[..length]]),
                );
            }
            text = &text[length.unwrap_or(1)..];
        }
        levels
    }
}
