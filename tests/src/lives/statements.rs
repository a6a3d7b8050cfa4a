//! Random statements that fit what the server has at the moment.
//!
//! Every table has the columns `id`, `k` and `c`, so that any client can write to any of them.

mod aside;
mod partitions;
mod renames;
mod unlogged;

use std::path::Path;

use fastrand::Rng;

use super::contents::{Contents, Name, Table, WORDS};
use super::{chance, pick};
pub(super) use aside::{ASIDE_DOMAIN, IMPORTED, is_aside};

const LASTING_SCHEMAS: [&str; 2] = ["test", "база"];
const PASSING_SCHEMAS: [&str; 2] = ["my-shop", "café 2"];
/// Few, so that names are used again.
const TABLE_NAMES: [&str; 8] = ["orders", "café", "заказы", "line-items", "old stock", "t", "T2", "a.b"];
const COLUMNS: &str = "id INT PRIMARY KEY, k INT, c TEXT";

/// What a statement leaves in InnoDB's log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    Rows,
    Ddl,
    /// No transaction: it concerns only the SQL layer's files, a sequence's value or another engine.
    Unlogged,
}

#[derive(Clone)]
pub(super) struct Sql {
    pub text: String,
    pub effect: Effect,
    /// It concerns a table that [`is_aside`].
    pub is_aside: bool,
}

impl Sql {
    pub(super) fn new(effect: Effect, text: String) -> Self {
        Self { text, effect, is_aside: false }
    }

    pub(super) fn aside(effect: Effect, text: String) -> Self {
        Self { text, effect, is_aside: true }
    }
}

fn ddl(text: String) -> Sql {
    Sql::new(Effect::Ddl, text)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Plain,
    Fulltext,
    Partitioned,
    Remote,
}

impl Shape {
    const ALL: [Self; 4] = [Self::Plain, Self::Fulltext, Self::Partitioned, Self::Remote];

    fn of(table: &Table) -> Self {
        if table.definition.contains("PARTITION BY") {
            Self::Partitioned
        } else if table.is_remote {
            Self::Remote
        } else if table.definition.contains("FULLTEXT") {
            Self::Fulltext
        } else {
            Self::Plain
        }
    }
}

/// The tables that clients write to while DDL may change them.
pub(super) fn shared_tables(contents: &Contents) -> Vec<Name> {
    let mut names = changing_tables(contents);
    names.extend(renames::wanderer(contents));
    names
}

/// The tables to which any DDL may happen.
fn changing_tables(contents: &Contents) -> Vec<Name> {
    contents.tables.keys().filter(|name| TABLE_NAMES.contains(&name.table.as_str())).cloned().collect()
}

pub(super) struct Author<'a> {
    pub random: &'a mut Rng,
    pub contents: &'a Contents,
    pub remote_folder: &'a Path,
    /// Whether the server is 10.5.
    pub is_older: bool,
}

impl Author<'_> {
    /// The schemas and tables with which a life begins.
    pub(super) fn beginning(&mut self) -> Vec<Sql> {
        let mut all = Vec::new();
        for schema in [LASTING_SCHEMAS[1], PASSING_SCHEMAS[0]] {
            all.push(ddl(format!("CREATE DATABASE `{schema}` COLLATE utf8mb4_bin")));
        }
        all.push(ddl(self.create_view(PASSING_SCHEMAS[0])));
        let mut schemas = [LASTING_SCHEMAS[0], LASTING_SCHEMAS[1], PASSING_SCHEMAS[0], PASSING_SCHEMAS[0]];
        let mut names = TABLE_NAMES;
        self.random.shuffle(&mut schemas);
        self.random.shuffle(&mut names);
        for (index, shape) in Shape::ALL.into_iter().enumerate() {
            all.extend(self.create("CREATE", &Name::new(schemas[index], names[index]), shape));
        }
        if self.random.bool() {
            all.extend(self.create(
                "CREATE",
                &Name::new(LASTING_SCHEMAS[0], renames::WANDERER[0]),
                Shape::Remote,
            ));
        }
        all.extend(self.first_aside_tables());
        all
    }

    /// One or a few statements, each of which commits in InnoDB.
    pub(super) fn logged(&mut self) -> Vec<Sql> {
        let drawn = match self.random.u8(..22) {
            0..2 => None,
            2 => self.create_select(),
            3 => self.replace(),
            4..6 => self.drop_tables(),
            6..9 => self.rename(),
            9 => self
                .table(&Shape::ALL)
                .map(|name| vec![ddl(format!("TRUNCATE TABLE {name}")), self.fill(&name)]),
            10..15 => self.alter(),
            15..19 => self.change_partitions(),
            19 => self.drop_schema(),
            20 => Some(vec![self.create_or_drop_sequence()]),
            _ => self.write(&Shape::ALL),
        };
        drawn.unwrap_or_else(|| self.create_rarest())
    }

    pub(super) fn fulltext_write(&mut self) -> Vec<Sql> {
        self.write(&[Shape::Fulltext]).unwrap_or_else(|| self.create_rarest())
    }

    /// One from which the server recovers if it is killed in it. It does not from those on partitions.
    pub(super) fn crash_safe(&mut self) -> Option<Sql> {
        let sql = self.logged().into_iter().next()?;
        let is_named = |name: &Name| {
            sql.text.contains(&name.to_string()) || sql.text == format!("DROP DATABASE `{}`", name.schema)
        };
        let mut named = self.contents.tables.iter().filter(|(name, _)| is_named(name));
        let is_safe =
            !sql.text.contains("PARTITION") && named.all(|(_, table)| Shape::of(table) != Shape::Partitioned);
        is_safe.then_some(sql)
    }

    /// An `ALTER TABLE` that takes a while between its first lock and its last.
    pub(super) fn long_alter(&mut self) -> Option<(Name, String)> {
        let name = self.table(&[Shape::Plain, Shape::Remote, Shape::Partitioned])?;
        let index = format!("ADD INDEX i{} (k, id)", self.random.u32(..));
        let change = pick(self.random, &["FORCE", "FORCE", "FORCE, ALGORITHM = COPY", &index]);
        let sql = format!("ALTER TABLE {name} {change}");
        Some((name, sql))
    }

    fn table(&mut self, shapes: &[Shape]) -> Option<Name> {
        let mut names = changing_tables(self.contents);
        names.retain(|name| shapes.contains(&Shape::of(&self.contents.tables[name])));
        self.random.choice(names)
    }

    fn schema(&mut self) -> String {
        self.random.choice(&self.contents.schemas).expect("some schemas are never dropped").clone()
    }

    fn free_name(&mut self) -> Name {
        loop {
            let name = Name::new(&self.schema(), pick(self.random, &TABLE_NAMES));
            if !self.contents.tables.contains_key(&name) {
                return name;
            }
        }
    }

    fn create_rarest(&mut self) -> Vec<Sql> {
        let names = changing_tables(self.contents);
        let count = |shape: &Shape| {
            names.iter().filter(|name| Shape::of(&self.contents.tables[name]) == *shape).count()
        };
        let shape = Shape::ALL.into_iter().min_by_key(count).expect("there are shapes");
        let name = self.free_name();
        self.create("CREATE", &name, shape)
    }

    fn create(&mut self, verb: &str, name: &Name, shape: Shape) -> Vec<Sql> {
        let format = pick(self.random, &["DYNAMIC", "DYNAMIC", "COMPACT", "REDUNDANT", "COMPRESSED"]);
        let (key, rest) = match shape {
            Shape::Plain => ("KEY by_k (k)", String::new()),
            Shape::Fulltext => ("FULLTEXT words (c)", String::new()),
            Shape::Partitioned => ("KEY by_k (k)", partitions::BY_RANGE.to_owned()),
            Shape::Remote => ("KEY by_k (k)", format!("DATA DIRECTORY = '{}'", self.remote_folder.display())),
        };
        vec![
            ddl(format!("{verb} TABLE {name} ({COLUMNS}, {key}) ROW_FORMAT = {format} {rest}")),
            self.fill(name),
        ]
    }

    fn rows(&mut self) -> String {
        let (step, words) = (self.random.u32(5..12), WORDS.join("', '"));
        format!(
            "SELECT seq AS id, seq % 7 AS k, CONCAT(ELT(1 + seq % 4, '{words}'), ' {}') AS c
             FROM test.seq_1_to_299_step_{step}",
            pick(self.random, &WORDS)
        )
    }

    fn fill(&mut self, name: &Name) -> Sql {
        Sql::new(Effect::Rows, format!("INSERT IGNORE INTO {name} (id, k, c) {}", self.rows()))
    }

    fn write(&mut self, shapes: &[Shape]) -> Option<Vec<Sql>> {
        let (name, word) = (self.table(shapes)?, pick(self.random, &WORDS));
        let some = format!("WHERE id % 3 = {}", self.random.u8(..3));
        Some(vec![match self.random.u8(..5) {
            0 => self.fill(&name),
            1..3 => Sql::new(Effect::Rows, format!("DELETE FROM {name} {some}")),
            _ => Sql::new(Effect::Rows, format!("UPDATE {name} SET k = k + 1, c = '{word}' {some}")),
        }])
    }

    fn create_select(&mut self) -> Option<Vec<Sql>> {
        let name = if self.random.bool() { self.free_name() } else { self.table(&Shape::ALL)? };
        Some(vec![ddl(format!("CREATE OR REPLACE TABLE {name} ({COLUMNS}) {}", self.rows()))])
    }

    fn replace(&mut self) -> Option<Vec<Sql>> {
        let (name, shape) = (self.table(&Shape::ALL)?, pick(self.random, &Shape::ALL));
        Some(self.create("CREATE OR REPLACE", &name, shape))
    }

    fn drop_tables(&mut self) -> Option<Vec<Sql>> {
        let (first, second) = (self.table(&Shape::ALL)?, self.table(&Shape::ALL)?);
        let both = first != second && self.random.bool();
        Some(vec![ddl(if both {
            format!("DROP TABLE {first}, {second}")
        } else {
            format!("DROP TABLE {first}")
        })])
    }

    fn alter(&mut self) -> Option<Vec<Sql>> {
        let name = self.table(&Shape::ALL)?;
        let (table, number) = (&self.contents.tables[&name], self.random.u32(..1000));
        let has = |words| table.definition.contains(words);
        let change = match self.random.u8(..12) {
            0..3 if has("`extra`") => "DROP COLUMN extra".to_owned(),
            0..3 => format!("ADD COLUMN extra INT DEFAULT {number} {}", pick(self.random, &["", "AFTER id"])),
            3..5 if has("`by_k`") => "DROP INDEX by_k".to_owned(),
            3..5 => "ADD INDEX by_k (k)".to_owned(),
            5 if has("FULLTEXT") => "DROP INDEX words".to_owned(),
            5 if Shape::of(table) != Shape::Partitioned => "ADD FULLTEXT words (c)".to_owned(),
            6 => format!("MODIFY k {}", if has("`k` int") { "BIGINT" } else { "INT" }),
            7 if has("`extra`") && !has("(\n  `extra`") => "MODIFY extra INT FIRST".to_owned(),
            // This fails half way, unless the table is nearly empty.
            8 if Shape::of(table) != Shape::Partitioned && !has("UNIQUE") => "ADD UNIQUE (k)".to_owned(),
            9 => "FORCE, ALGORITHM = COPY".to_owned(),
            10 => return Some(vec![ddl(format!("OPTIMIZE TABLE {name}"))]),
            _ => "FORCE".to_owned(),
        };
        Some(vec![ddl(format!("ALTER TABLE {name} {change}"))])
    }

    fn drop_schema(&mut self) -> Option<Vec<Sql>> {
        let mut names = changing_tables(self.contents);
        names.retain(|name| PASSING_SCHEMAS.contains(&name.schema.as_str()));
        Some(vec![ddl(format!("DROP DATABASE `{}`", self.random.choice(names)?.schema))])
    }

    fn sequence(&self) -> Option<Name> {
        self.contents.tables.keys().find(|name| name.table == "next-id").cloned()
    }

    fn create_or_drop_sequence(&mut self) -> Sql {
        ddl(match self.sequence() {
            Some(name) if chance(self.random, 60) => format!("DROP SEQUENCE {name}"),
            Some(name) => format!("CREATE OR REPLACE SEQUENCE {name} START WITH 500 NOCACHE"),
            None => format!("CREATE SEQUENCE {} NOCACHE", Name::new(&self.schema(), "next-id")),
        })
    }
}
