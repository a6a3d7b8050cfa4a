//! Random tables. Each has a column `n` that numbers its rows, by which statements choose them.

use fastrand::Rng;

use super::column::Column;
use super::{chance, pick};

const ROW_FORMATS: &[&str] = &["REDUNDANT", "COMPACT", "DYNAMIC"];

pub(super) struct Table {
    pub(super) name: String,
    pub(super) columns: Vec<Column>,
    /// How many leading columns are in the primary key.
    pub(super) key_columns: usize,
    keys: Vec<String>,
    row_format: &'static str,
}

impl Table {
    pub(super) fn random(random: &mut Rng, name: String) -> Self {
        let (indexable, payloads) = (random.usize(2..=5), random.usize(..=2));
        let mut columns: Vec<_> =
            (0..indexable).map(|index| Column::key(random, format!("c{index}"))).collect();
        columns.extend((0..payloads).map(|index| Column::payload(random, format!("p{index}"))));

        let (key_columns, mut keys) = match random.u8(..7) {
            0 => (0, vec!["KEY (n)"]),
            1 => (0, vec![]),
            2 | 3 => (0, vec!["PRIMARY KEY (n)"]),
            4 => (1, vec!["PRIMARY KEY (c0)", "KEY (n)"]),
            5 => (1, vec!["PRIMARY KEY (c0, n)", "KEY (n)"]),
            _ => (2, vec!["PRIMARY KEY (c1, c0)", "KEY (n)"]),
        };
        for column in &mut columns[..key_columns] {
            (column.nullable, column.variety) = (false, 1 << 32);
        }
        let secondary: Vec<_> = (0..random.usize(..=3)).map(|_| secondary_key(random, &columns)).collect();
        keys.extend(secondary.iter().map(String::as_str));
        let keys = keys.into_iter().map(str::to_owned).collect();
        Self { name, columns, key_columns, keys, row_format: pick::<&str>(random, ROW_FORMATS) }
    }

    pub(super) fn create(&self) -> String {
        let definitions: Vec<_> =
            self.columns.iter().map(Column::definition).chain(self.keys.clone()).collect();
        format!(
            "CREATE TABLE {} (n INT NOT NULL, {}) ROW_FORMAT = {}",
            self.name,
            definitions.join(", "),
            self.row_format
        )
    }
}

fn secondary_key(random: &mut Rng, columns: &[Column]) -> String {
    let mut parts: Vec<_> = columns.iter().filter(|column| column.indexable).collect();
    random.shuffle(&mut parts);
    parts.truncate(random.usize(1..=3));
    let unique = parts.iter().any(|column| column.variety > 1000) && chance(random, 30);
    let names: Vec<_> = parts.iter().map(|column| column.name.as_str()).collect();
    format!("{}KEY ({})", if unique { "UNIQUE " } else { "" }, names.join(", "))
}
