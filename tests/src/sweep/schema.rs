//! Random tables. Each has a column `n` that numbers its rows, by which statements choose them.

use std::ops::Range;

use fastrand::Rng;

use super::column::{Collations, Column};
use super::key::Key;
use super::{chance, pick, statement};

const ROW_FORMATS: &[&str] = &["REDUNDANT", "COMPACT", "DYNAMIC"];
const JUNK: &[&str] =
    &["INT NOT NULL DEFAULT 7", "CHAR(9) DEFAULT 'junk'", "TEXT DEFAULT (REPEAT('j', n % 90 * 100))"];
const FOREIGN_ACTIONS: &[&str] = &["CASCADE", "CASCADE", "SET NULL"];

pub(super) const SEQUENCE: &str = "CREATE SEQUENCE numbers CACHE 20";

/// What the tables of one workload may use.
pub(super) struct Palette {
    pub(super) collations: Collations,
    pub(super) has_vectors: bool,
}

/// Features of which a table has at most one, because the server refuses or mishandles most pairs.
#[derive(Clone, Copy, PartialEq)]
enum Speciality {
    None,
    Versioned,
    Partitioned,
    Fulltext,
    Spatial,
    Vector,
    /// Has no unique key that a load could violate.
    Loaded,
}

pub(super) struct Table {
    /// Quoted.
    pub(super) name: String,
    /// Those that statements write.
    pub(super) columns: Vec<Column>,
    /// How many leading columns are in the primary key.
    pub(super) key_columns: usize,
    /// How many leading columns the table is created with. The others are added instantly.
    early_columns: usize,
    /// Definitions of other columns and of keys, in `CREATE TABLE`.
    definitions: Vec<String>,
    options: String,
    /// Changes to make once there are rows.
    alterations: Vec<String>,
    can_be_parent: bool,
}

impl Table {
    /// `earlier` is a table that this one may refer to.
    pub(super) fn random(random: &mut Rng, palette: &Palette, number: u8, earlier: Option<&Self>) -> Self {
        let speciality = match random.u8(..20) {
            0..3 => Speciality::Versioned,
            3..5 => Speciality::Partitioned,
            5..7 => Speciality::Fulltext,
            7..10 => Speciality::Spatial,
            10..17 if palette.has_vectors => Speciality::Vector,
            _ => Speciality::None,
        };
        let name = format!("`t{number}{}`", pick(random, &["", "", "", "_é", " 表-я"]));
        let parent = earlier.filter(|table| table.can_be_parent && chance(random, 70));
        Self::new(random, palette, name, speciality, parent)
    }

    /// A table for bulk inserts.
    pub(super) fn for_loading(random: &mut Rng, palette: &Palette) -> Self {
        Self::new(random, palette, "loaded".to_owned(), Speciality::Loaded, None)
    }

    fn new(
        random: &mut Rng,
        palette: &Palette,
        name: String,
        speciality: Speciality,
        parent: Option<&Self>,
    ) -> Self {
        let mut table = Self {
            name,
            columns: Vec::new(),
            key_columns: 0,
            early_columns: 0,
            definitions: Vec::new(),
            options: format!("ROW_FORMAT = {}", pick(random, ROW_FORMATS)),
            alterations: Vec::new(),
            can_be_parent: false,
        };
        for index in 0..random.usize(2..=5) {
            table.columns.push(Column::key(random, &palette.collations, format!("c{index}")));
        }
        table.choose_primary_key(random, speciality);
        table.specialise(random, speciality);
        if let Some(parent) = parent.filter(|_| matches!(speciality, Speciality::None | Speciality::Spatial))
        {
            table.columns.push(Column::reference());
            let [update, delete] = [(); 2].map(|()| pick(random, FOREIGN_ACTIONS));
            let target = &parent.name;
            table.definitions.push(format!(
                "FOREIGN KEY (parent) REFERENCES {target} (n) ON UPDATE {update} ON DELETE {delete}"
            ));
        }
        table.early_columns = table.columns.len();
        for index in 0..random.usize(..=2) {
            table.columns.push(Column::payload(random, &palette.collations, format!("p{index}")));
        }
        if speciality != Speciality::Loaded && chance(random, 35) {
            table.columns.push(Column::key(random, &palette.collations, "late".to_owned()));
            table.alter_instantly(random);
        } else {
            table.early_columns = table.columns.len();
        }
        table.add_secondary_keys(random, speciality);
        table
    }

    fn choose_primary_key(&mut self, random: &mut Rng, speciality: Speciality) {
        let shapes = match speciality {
            // The server can abort once UPDATE IGNORE has met a duplicate there, so it gets no unique key.
            Speciality::Fulltext => 2,
            // A vector index allows only a short key.
            Speciality::Vector | Speciality::Loaded => 4,
            _ => 7,
        };
        let shape = random.u8(..shapes);
        self.key_columns = [0, 0, 0, 0, 1, 1, 2][usize::from(shape)];
        for column in &mut self.columns[..self.key_columns] {
            (column.nullable, column.variety) = (false, 1 << 32);
        }
        let mut parts: Vec<_> =
            self.columns[..self.key_columns].iter().rev().map(|column| Key::part(random, column)).collect();
        if matches!(shape, 2 | 3 | 5) || (shape > 3 && speciality == Speciality::Partitioned) {
            parts.push(pick(random, &["n", "n", "n DESC"]).to_string());
        }
        self.definitions.extend((!parts.is_empty()).then(|| format!("PRIMARY KEY ({})", parts.join(", "))));
        self.definitions.extend(matches!(shape, 0 | 4..).then(|| "KEY (n)".to_owned()));
        self.can_be_parent = shape != 1 && matches!(speciality, Speciality::None | Speciality::Spatial);
    }

    fn specialise(&mut self, random: &mut Rng, speciality: Speciality) {
        let (column, key) = match speciality {
            Speciality::Fulltext => (Column::document(random), "FULLTEXT (words)"),
            Speciality::Spatial => (Column::geometry(random), "SPATIAL (shape)"),
            Speciality::Vector => (Column::vector(), "VECTOR INDEX (embedding)"),
            Speciality::Versioned => return self.options += " WITH SYSTEM VERSIONING",
            Speciality::Partitioned => return self.options += " PARTITION BY HASH (n) PARTITIONS 3",
            Speciality::None if chance(random, 20) => {
                return self
                    .definitions
                    .push("serial BIGINT DEFAULT NEXTVAL(numbers), KEY (serial)".to_owned());
            }
            Speciality::None | Speciality::Loaded => return,
        };
        self.columns.push(column);
        self.definitions.push(key.to_owned());
    }

    /// The server rebuilds a table instead where one of its indexes does not allow these.
    fn alter_instantly(&mut self, random: &mut Rng) {
        let reorders = chance(random, 60);
        for column in &self.columns[self.early_columns..] {
            let default = if chance(random, 60) {
                format!("DEFAULT ({})", column.default_value())
            } else {
                String::new()
            };
            let place = if reorders { pick(random, &["", "FIRST", "AFTER c0"]) } else { "" };
            self.alterations.push(format!("ADD {} {default} {place}", column.definition()));
        }
        for number in 0..if reorders { random.u8(..3) } else { 0 } {
            self.definitions.push(format!("junk{number} {}", pick(random, JUNK)));
            self.alterations.insert(random.usize(..=self.alterations.len()), format!("DROP junk{number}"));
        }
    }

    fn add_secondary_keys(&mut self, random: &mut Rng, speciality: Speciality) {
        let is_altered = !self.alterations.is_empty();
        let mut candidates: Vec<_> = self.columns.iter().filter(|column| column.is_indexable()).collect();
        let mut bases: Vec<_> =
            (0..*pick(random, &[0, 0, 1, 2])).map(|_| *pick(random, &candidates)).collect();
        // Without a primary key, a DELETE of a versioned row marks and unmarks its entries and logs no virtual
        // column. After a crash in between, neither the server nor we can find such an entry again.
        let has_primary_key = self.definitions.iter().any(|definition| definition.starts_with("PRIMARY"));
        if speciality == Speciality::Versioned && !has_primary_key {
            bases.clear();
        }
        let virtuals: Vec<_> =
            bases.iter().zip(0..).map(|(base, number)| base.mirrored(format!("v{number}"))).collect();
        // Each has two chances to be in a key.
        candidates.extend(virtuals.iter().chain(&virtuals));
        let mut additions: Vec<_> = virtuals.iter().map(Column::definition).collect();
        for _ in 0..random.usize(..=3) + virtuals.len() {
            let mut key = Key::random(random, &candidates);
            // Added columns have one value in all rows.
            if !is_altered
                && !matches!(speciality, Speciality::Loaded | Speciality::Partitioned | Speciality::Fulltext)
            {
                key.perhaps_unique(random);
            }
            additions.push(key.definition());
        }
        if is_altered {
            self.alterations.extend(additions.iter().map(|addition| format!("ADD {addition}")));
        } else {
            self.definitions.extend(additions);
        }
    }

    pub(super) fn has_vector_index(&self) -> bool {
        self.definitions.iter().any(|definition| definition.starts_with("VECTOR"))
    }

    /// Statements that create the table, with the rows numbered in `rows`.
    pub(super) fn create(&self, random: &mut Rng, rows: Range<u32>) -> Vec<String> {
        let Self { name, options, .. } = self;
        let early = &self.columns[..self.early_columns];
        let definitions: Vec<_> =
            early.iter().map(Column::definition).chain(self.definitions.clone()).collect();
        let mut statements =
            vec![format!("CREATE TABLE {name} (n INT NOT NULL, {}) {options}", definitions.join(", "))];
        if !rows.is_empty() {
            statements.push(statement::insert_columns(random, "INSERT IGNORE", self, early, rows));
        }
        statements.extend(self.alterations.iter().map(|change| format!("ALTER TABLE {name} {change}")));
        statements
    }
}
