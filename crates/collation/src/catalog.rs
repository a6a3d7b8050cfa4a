//! The list of collations, read from `data/collations.tsv`.

use std::sync::LazyLock;

use crate::code::Padding;
use crate::encoding::Encoding;
use crate::level::{Characters, Level};
use crate::scheme::Scheme;

/// One line of the list.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) id: u16,
    pub(crate) name: &'static str,
    pub(crate) character_set: &'static str,
    pub(crate) encoding: Encoding,
    pub(crate) scheme: Scheme,
    pub(crate) padding: Padding,
    /// For each level of comparison, the number of its table of weights.
    tables: Vec<usize>,
}

impl Entry {
    pub(crate) fn levels(&self) -> impl Iterator<Item = &'static Level> {
        self.tables.iter().map(|&table| Level::get(table))
    }

    pub(crate) fn characters<'a>(&self, text: &'a [u8]) -> Characters<'a> {
        Characters { text, encoding: self.encoding, scheme: self.scheme }
    }

    fn parse(line: &'static str) -> Option<Self> {
        let mut fields = line.split('\t');
        let id = fields.next()?.parse().ok()?;
        let name = fields.next()?;
        let scheme = match fields.next()? {
            "simple" => Scheme::Simple,
            "unicode" => Scheme::Unicode,
            "thai" => Scheme::Thai,
            "unordered" => Scheme::Unordered,
            _ => return None,
        };
        let padding = match fields.next()? {
            "pad" => Padding::Spaces,
            "nopad" => Padding::None,
            _ => return None,
        };
        let tables = fields.map(|table| table.parse().ok()).collect::<Option<_>>()?;
        let character_set = name.split('_').next()?;
        let encoding = Encoding::of_character_set(character_set);
        Some(Self { id, name, character_set, encoding, scheme, padding, tables })
    }
}

/// Every collation, by ascending id.
pub(crate) fn entries() -> &'static [Entry] {
    static ENTRIES: LazyLock<Vec<Entry>> = LazyLock::new(|| {
        let lines = include_str!("../data/collations.tsv").lines().filter(|line| !line.starts_with('#'));
        lines.map(|line| Entry::parse(line).expect("the built-in list of collations is sound")).collect()
    });
    &ENTRIES
}
