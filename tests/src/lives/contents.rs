//! What a server shows: definitions, rows and the results of FULLTEXT searches.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Result, ensure};

use crate::files::content_hash;
use crate::server::{Connection, Row, server_error_code};

/// The words of which the texts in all tables are made.
pub(super) const WORDS: [&str; 4] = ["apple", "birch", "cedar", "daisy"];
const USER_SCHEMAS: &str = "NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')";
const TABLESPACE_DISCARDED: u16 = 1814;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub schema: String,
    pub table: String,
}

impl Name {
    pub(super) fn new(schema: &str, table: &str) -> Self {
        Self { schema: schema.to_owned(), table: table.to_owned() }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "`{}`.`{}`", self.schema, self.table)
    }
}

/// A table, a sequence or a view.
#[derive(Clone, Debug, Default)]
pub(super) struct Table {
    /// `None` for a view.
    pub engine: Option<String>,
    /// Without the `DATA DIRECTORY`, which a restore must change.
    pub definition: String,
    pub is_remote: bool,
    pub is_discarded: bool,
    rows: BTreeSet<String>,
    matches: BTreeSet<String>,
    /// Rows that have a word and that the search for it misses. After a kill, the server can give a new row the
    /// document id of a deleted one, which its searches skip. A restore may find such a row again.
    unfound: BTreeSet<String>,
}

impl Table {
    pub(super) fn has_other_engine(&self) -> bool {
        self.engine.as_ref().is_some_and(|engine| engine != "InnoDB")
    }

    fn read(connection: &mut Connection, name: &Name, engine: Option<String>) -> Result<Self> {
        let mut definition = connection.text_rows(&format!("SHOW CREATE TABLE {name}"))?[0][1].clone();
        let mut is_remote = false;
        if let Some((before, rest)) = definition.split_once(" DATA DIRECTORY='") {
            is_remote = true;
            definition = format!("{before}{}", rest.split_once('\'').unwrap_or_default().1);
        }
        let mut table = Self { engine, definition, is_remote, ..Self::default() };
        if table.engine.is_none() {
            return Ok(table);
        }
        match connection.rows(&format!("SELECT * FROM {name}")) {
            Err(error) if server_error_code(&error) == Some(TABLESPACE_DISCARDED) => {
                table.is_discarded = true
            }
            rows => table.rows = lines(rows?),
        }
        if table.definition.contains("FULLTEXT") {
            let search = |word| {
                format!("SELECT '{word}', id FROM {name} WHERE MATCH (c) AGAINST ('{word}' IN BOOLEAN MODE)")
            };
            table.matches = lines(connection.rows(&WORDS.map(search).join(";"))?);
            let scan = |word| format!("SELECT '{word}', id FROM {name} WHERE c RLIKE '\\\\b{word}\\\\b'");
            table.unfound = &lines(connection.rows(&WORDS.map(scan).join(";"))?) - &table.matches;
        }
        Ok(table)
    }

    pub(super) fn compare(&self, expected: &Self) -> Result<()> {
        ensure!(
            self.definition == expected.definition,
            "its definition is\n{}\nand should be\n{}",
            self.definition,
            expected.definition
        );
        ensure!(self.is_discarded == expected.is_discarded, "is it discarded? {}", self.is_discarded);
        compare_lines("rows", &self.rows, &expected.rows)?;
        compare_lines("MATCH results", &(&self.matches - &expected.unfound), &expected.matches)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Contents {
    pub schemas: BTreeSet<String>,
    pub tables: BTreeMap<Name, Table>,
    /// The table of each trigger.
    pub triggers: BTreeMap<Name, Name>,
    /// The options of schemas, and the bodies of triggers.
    details: BTreeSet<String>,
    /// InnoDB's own list of tables, in which work tables would show.
    dictionary: BTreeSet<String>,
}

impl Contents {
    pub(super) fn read(connection: &mut Connection) -> Result<Self> {
        let schemas = connection.text_rows(&format!(
            "SELECT schema_name, default_collation_name, schema_comment FROM information_schema.schemata
             WHERE schema_name {USER_SCHEMAS}"
        ))?;
        let triggers = connection.text_rows(&format!(
            "SELECT trigger_schema, trigger_name, event_object_table, action_statement
             FROM information_schema.triggers WHERE event_object_schema {USER_SCHEMAS}"
        ))?;
        let mut tables = BTreeMap::new();
        for row in connection.text_rows(&format!(
            "SELECT table_schema, table_name, engine FROM information_schema.tables
             WHERE table_schema {USER_SCHEMAS}"
        ))? {
            let name = Name::new(&row[0], &row[1]);
            let engine = Some(row[2].clone()).filter(|engine| engine != "NULL");
            let table = Table::read(connection, &name, engine)?;
            tables.insert(name, table);
        }
        let dictionary = "SELECT name, table_id, space FROM information_schema.innodb_sys_tables";
        Ok(Self {
            schemas: schemas.iter().map(|row| row[0].clone()).collect(),
            tables,
            triggers: triggers
                .iter()
                .map(|row| (Name::new(&row[0], &row[1]), Name::new(&row[0], &row[2])))
                .collect(),
            details: schemas.iter().chain(&triggers).map(|row| row.join(" | ")).collect(),
            dictionary: connection.text_rows(dictionary)?.iter().map(|row| row.join(" | ")).collect(),
        })
    }

    /// What the same statements must give on another server. Ids are its own, and so are the numbers of
    /// FULLTEXT documents, which a server that was not shut down may use twice and then not find.
    pub(super) fn logical(mut self) -> Self {
        self.dictionary.clear();
        for table in self.tables.values_mut() {
            table.matches.clear();
        }
        self
    }

    pub(super) fn has_lost_matches_since(&self, earlier: &Self) -> bool {
        self.tables.iter().any(|(name, table)| {
            earlier.tables.get(name).is_some_and(|old| !old.matches.is_subset(&table.matches))
        })
    }

    /// Compares all but the tables that `is_left_out`.
    pub(super) fn compare(&self, expected: &Self, is_left_out: impl Fn(&Name) -> bool) -> Result<()> {
        let names = |contents: &Self| {
            contents.tables.keys().filter(|name| !is_left_out(name)).map(Name::to_string).collect()
        };
        compare_lines("tables and views", &names(self), &names(expected))?;
        compare_lines("schemas and triggers", &self.details, &expected.details)?;
        for (name, table) in self.tables.iter().filter(|(name, _)| !is_left_out(name)) {
            table.compare(&expected.tables[name]).map_err(|error| error.context(format!("in {name}")))?;
        }
        compare_lines("tables in InnoDB's dictionary", &self.dictionary, &expected.dictionary)
    }
}

fn lines(rows: Vec<Row>) -> BTreeSet<String> {
    let show = |value: &Option<Vec<u8>>| match value {
        None => "NULL".to_owned(),
        Some(bytes) if bytes.len() <= 40 => String::from_utf8_lossy(bytes).into_owned(),
        Some(bytes) => format!("({} bytes, hash {:x})", bytes.len(), content_hash(bytes)),
    };
    let mut lines = BTreeSet::new();
    for row in rows {
        let mut line = row.iter().map(show).collect::<Vec<_>>().join(" | ");
        while lines.contains(&line) {
            line += " (again)";
        }
        lines.insert(line);
    }
    lines
}

fn compare_lines(what: &str, found: &BTreeSet<String>, expected: &BTreeSet<String>) -> Result<()> {
    ensure!(
        found == expected,
        "there are {} {what}, and should be {}\n  too many: {:?}\n  missing: {:?}",
        found.len(),
        expected.len(),
        found.difference(expected).take(5).collect::<Vec<_>>(),
        expected.difference(found).take(5).collect::<Vec<_>>()
    );
    Ok(())
}
