//! The collations that a server has, and what kind each is.

use anyhow::{Result, bail};
use recover_tests::server::Connection;

/// The schemes of the crate's `catalog` module.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scheme {
    Simple,
    Unicode,
    Thai,
    Unordered,
}

pub(super) struct Collation {
    pub(super) id: u16,
    pub(super) name: String,
    pub(super) character_set: String,
    pub(super) max_width: usize,
    pub(super) scheme: Scheme,
    /// Names the weights, whatever the character set, padding and levels: `uca1400_czech`, `general_ci`.
    pub(super) tailoring: String,
    pub(super) levels: Vec<u8>,
    pads: bool,
}

impl Collation {
    pub(super) fn is_unicode(&self) -> bool {
        is_unicode(&self.character_set)
    }

    pub(super) fn has_supplementary_characters(&self) -> bool {
        self.max_width == 4
    }

    /// SQL for the value of `expression` in this collation.
    pub(super) fn convert(&self, expression: &str) -> String {
        format!("CONVERT({expression} USING {}) COLLATE `{}`", self.character_set, self.name)
    }

    pub(super) fn line(&self, tables: &[usize]) -> String {
        let scheme = match self.scheme {
            Scheme::Simple => "simple",
            Scheme::Unicode => "unicode",
            Scheme::Thai => "thai",
            Scheme::Unordered => "unordered",
        };
        let padding = if self.pads { "pad" } else { "nopad" };
        let tables: String = tables.iter().map(|table| format!("\t{table}")).collect();
        format!("{}\t{}\t{scheme}\t{padding}{tables}", self.id, self.name)
    }
}

pub(super) fn list(connection: &mut Connection) -> Result<Vec<Collation>> {
    let rows = connection.text_rows(
        "SELECT id, full_collation_name, character_set_name, maxlen
         FROM information_schema.collation_character_set_applicability
         JOIN information_schema.character_sets USING (character_set_name) ORDER BY id",
    )?;
    rows.iter().map(|row| describe(connection, row)).collect()
}

fn describe(connection: &mut Connection, row: &[String]) -> Result<Collation> {
    let [id, name, character_set, max_width] = row else { bail!("unexpected row {row:?}") };
    // The names of MySQL 8 are aliases.
    let original = if name.contains("_0900_") {
        let sql =
            format!("SELECT comment FROM information_schema.collations WHERE collation_name = '{name}'");
        connection.value(&sql)?.replace("Alias for ", "")
    } else {
        name.clone()
    };
    let mut words: Vec<&str> = original.split('_').skip(1).filter(|&word| word != "nopad").collect();
    let scheme = match (character_set.as_str(), words.as_slice()) {
        ("tis620", ["thai", ..]) => Scheme::Thai,
        ("latin2" | "cp1250", ["czech", "cs"]) => Scheme::Unordered,
        (_, [first, ..]) if is_unicode(character_set) && *first != "bin" && !first.starts_with("general") => {
            Scheme::Unicode
        }
        _ => Scheme::Simple,
    };
    let mut levels = vec![1];
    match words[..] {
        ["uca1400", .., accents, case] => {
            levels.extend((accents == "as").then_some(2));
            levels.extend((case == "cs").then_some(3));
            words.truncate(words.len() - 2);
        }
        [.., "w2"] => levels.push(2),
        _ => {}
    }
    let pads =
        connection.value(&format!("SELECT CONVERT('a' USING {character_set}) COLLATE `{name}` = 'a '"))?;
    Ok(Collation {
        id: id.parse()?,
        name: name.clone(),
        character_set: character_set.clone(),
        max_width: max_width.parse()?,
        scheme,
        tailoring: words.join("_"),
        levels,
        pads: pads == "1",
    })
}

fn is_unicode(character_set: &str) -> bool {
    character_set.starts_with("utf") || character_set == "ucs2"
}
