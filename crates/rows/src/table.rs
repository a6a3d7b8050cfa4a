//! A table as the user knows it: one definition, and a tree for each partition.

use recover_btree::PageSource;
use recover_dictionary::TableRow;
use recover_format::page::IndexPage;
use recover_schema::decode_name;
use recover_schema::definition::{Additions, Column, Definition, Visibility};
use recover_schema::names::{quoted_name, sql_name};
use recover_schema::sql::identifier;
use recover_tablespace::Tablespace;

use crate::error::{Error, Result};
use crate::sink::Sink;

pub(crate) struct Table<'a> {
    /// `schema/table`, as its files spell it.
    pub name: String,
    pub definition: Definition,
    pub parts: Vec<Part<'a>>,
    pub additions: Additions,
    /// The foreign keys that have no index.
    pub unindexed_keys: Vec<String>,
}

/// Where the pages of a [`Part`] are.
pub(crate) enum Pages<'a> {
    /// With its row in the dictionary.
    Directory(&'a dyn PageSource, TableRow),
    Lone(Box<Tablespace>),
}

/// A partition, or all of a table that has none.
pub(crate) struct Part<'a> {
    pub pages: Pages<'a>,
    pub innodb: recover_dictionary::Table,
    /// For each column of the definition, its field in a record. A virtual one has none.
    pub fields: Vec<Option<usize>>,
}

impl<'a> Part<'a> {
    pub(crate) fn new(
        pages: Pages<'a>,
        innodb: recover_dictionary::Table,
        definition: &Definition,
    ) -> Result<Self> {
        let mut stored = 0..;
        let mut fields = Vec::new();
        for column in &definition.columns {
            let number = if column.is_stored() { stored.next() } else { None };
            let field = number.and_then(|_| innodb.columns.iter().position(|held| *held == number));
            if number.is_some() && field.is_none() {
                let problem = format!("its records lack the column {}", column.name);
                return Err(Error::of_table(
                    &innodb.name,
                    "frm",
                    problem,
                    "Put the right .frm file in its place",
                ));
            }
            fields.push(field);
        }
        Ok(Self { pages, innodb, fields })
    }

    pub(crate) fn source(&self) -> &dyn PageSource {
        match &self.pages {
            Pages::Directory(source, _) => *source,
            Pages::Lone(file) => &**file,
        }
    }

    /// The root of the rows keeps the highest value so far where other pages have a transaction's id.
    fn next_auto_increment(&self) -> Result<u64> {
        let highest =
            self.source().inspect(self.innodb.clustered.root, |root| Ok(IndexPage(root).max_trx_id()))?;
        Ok(highest.saturating_add(1))
    }
}

pub(crate) fn parse_definition(name: &str, frm: &[u8]) -> Result<Definition> {
    Definition::parse(frm).map_err(|problem| {
        let remedy = "Put the right file in its place; or recover a copy, and read the table with a server";
        Error::of_table(name, "frm", format_args!("its .frm file cannot be used: {problem}"), remedy)
    })
}

/// The schema of InnoDB's `name`, as SQL shows it.
pub(crate) fn schema_of(name: &str) -> String {
    decode_name(name.split('/').next().unwrap_or_default())
}

/// The rest of it.
pub(crate) fn own_name_of(name: &str) -> String {
    decode_name(name.rsplit('/').next().unwrap_or_default())
}

impl<'a> Table<'a> {
    pub(crate) fn new(name: &str, definition: Definition, parts: Vec<Part<'a>>) -> Result<Self> {
        let mut additions = Additions::default();
        if definition.columns.iter().any(|column| column.is_auto_increment) {
            for part in &parts {
                additions.auto_increment = additions.auto_increment.max(part.next_auto_increment()?);
            }
        }
        Ok(Self { name: name.to_owned(), definition, parts, additions, unindexed_keys: Vec::new() })
    }

    /// `condition` goes before the name in `CREATE TABLE`.
    pub(crate) fn write_creation(&self, sink: &mut Sink<'_>, condition: &str) {
        let name = self.unqualified();
        sink.statement(self.definition.create_statement(&format!("{condition}{name}"), &self.additions));
        for key in &self.unindexed_keys {
            sink.statement(format!("ALTER TABLE {name} DROP INDEX IF EXISTS {}", identifier(key)));
        }
    }

    /// `schema.table`.
    pub(crate) fn sql_name(&self) -> String {
        sql_name(&self.name)
    }

    /// As a statement takes it in any schema.
    pub(crate) fn qualified(&self) -> String {
        quoted_name(&self.name)
    }

    /// The same in its own.
    pub(crate) fn unqualified(&self) -> String {
        identifier(&own_name_of(&self.name))
    }

    pub(crate) fn column(&self, position: usize) -> &Column {
        &self.definition.columns[position]
    }

    /// The positions of the columns whose values the rows hold.
    pub(crate) fn stored_columns(&self) -> Vec<usize> {
        let is_stored = |position: &usize| {
            self.column(*position).is_stored() && self.column(*position).visibility != Visibility::Internal
        };
        (0..self.definition.columns.len()).filter(is_stored).collect()
    }

    /// Those of them that a statement gives values for.
    pub(crate) fn written_columns(&self) -> Vec<usize> {
        let mut positions = self.stored_columns();
        positions.retain(|position| {
            self.column(*position).generated.is_none() && !self.definition.is_version_column(*position)
        });
        positions
    }

    /// Their quoted names, with commas.
    pub(crate) fn list(&self, positions: &[usize]) -> String {
        positions
            .iter()
            .map(|position| identifier(&self.column(*position).name))
            .collect::<Vec<_>>()
            .join(", ")
    }
}
