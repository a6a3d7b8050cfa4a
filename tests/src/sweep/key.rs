//! Random B-tree keys.

use fastrand::Rng;

use super::chance;
use super::column::Column;

pub(super) struct Key<'a> {
    columns: Vec<&'a Column>,
    parts: Vec<String>,
    is_unique: bool,
    is_hashed: bool,
}

impl<'a> Key<'a> {
    pub(super) fn random(random: &mut Rng, candidates: &[&'a Column]) -> Self {
        let mut columns: Vec<&Column> = Vec::new();
        for _ in 0..random.usize(1..=3) {
            let column = candidates[random.usize(..candidates.len())];
            if columns.iter().all(|chosen| chosen.name != column.name) {
                columns.push(column);
            }
        }
        let parts = columns.iter().map(|column| Self::part(random, column)).collect();
        Self { columns, parts, is_unique: false, is_hashed: false }
    }

    /// A column or a prefix of it, in either direction.
    pub(super) fn part(random: &mut Rng, column: &Column) -> String {
        let prefix = column.prefix(random).map(|length| format!("({length})")).unwrap_or_default();
        format!("{}{prefix}{}", column.name, if chance(random, 25) { " DESC" } else { "" })
    }

    pub(super) fn perhaps_unique(&mut self, random: &mut Rng) {
        self.is_unique = self.columns.iter().any(|column| column.variety > 1000) && chance(random, 40);
        self.is_hashed = self.is_unique && chance(random, 40);
    }

    pub(super) fn definition(&self) -> String {
        if self.is_hashed {
            let names: Vec<_> = self.columns.iter().map(|column| column.name.as_str()).collect();
            return format!("UNIQUE KEY ({}) USING HASH", names.join(", "));
        }
        format!("{}KEY ({})", if self.is_unique { "UNIQUE " } else { "" }, self.parts.join(", "))
    }
}
