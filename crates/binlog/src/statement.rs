//! What a statement that is no row change acts on. Names are `schema/name` as SQL shows them, in lower case.

use std::ops::RangeInclusive;

use crate::words::Words;

const SHOWN_CHARACTERS: usize = 60;
/// Of a statement that names nothing that we know.
const SHOWN_WORDS: usize = 2;
const IF_EXISTS: &[&str] = &["if", "not", "exists"];
/// One of these comes before any name that is not quoted.
const OBJECTS: &[&str] = &[
    "table",
    "tables",
    "sequence",
    "index",
    "view",
    "trigger",
    "database",
    "schema",
    "user",
    "role",
    "function",
    "procedure",
    "package",
    "event",
    "server",
];

/// A statement's effect on one table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableChange {
    /// `schema/table`.
    pub name: String,
    /// How often at least it changes InnoDB's dictionary, if this is an InnoDB table without partitions.
    pub fewest_commits: usize,
    /// How often at most.
    pub most_commits: usize,
}

/// A statement's effect on the file of a view, a trigger or a schema.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileChange {
    /// `schema/view.frm`, `schema/trigger.trn` or `schema/db.opt`.
    pub name: String,
    /// False after a `DROP`.
    pub exists_after: bool,
}

/// A statement that is logged as text and changes no rows, as far as its words tell what it does.
#[derive(Clone, Debug, Default)]
pub struct Statement {
    /// How it starts, for messages. Of a statement on accounts only the first words, which hold no password.
    pub text: String,
    /// Each once, in the order in which it names them. Sequences are tables too.
    pub tables: Vec<TableChange>,
    /// What it does outside of tables.
    pub files: Vec<FileChange>,
    /// The schema that it drops or replaces, with all that is in it.
    pub dropped_schema: Option<String>,
    /// Running it once more or not at all changes no data: `ANALYZE`, `FLUSH`, temporary tables.
    pub is_harmless: bool,
    /// It can act on a view, trigger or schema that exists before and after it.
    pub may_replace: bool,
    /// Its table may be of another engine than InnoDB, before or after it.
    pub may_switch_engine: bool,
    /// It may remove partitions, which the server does only after it has logged the statement.
    pub may_commit_late: bool,
    /// `CREATE TABLE` or `CREATE SEQUENCE`.
    pub is_create: bool,
    /// `DROP TABLE`, which need not find its tables.
    pub is_drop: bool,
    /// It may act without a trace in the `.frm` file of that name: on foreign keys, or by renaming a view.
    pub is_elusive: bool,
    /// `ALTER SEQUENCE`, which changes the sequence's one row and no definition.
    pub alters_sequence: bool,
    /// The number of its two-phase commit, which `CREATE TABLE … SELECT` can have.
    pub xid: Option<u64>,
}

impl Statement {
    pub(crate) fn parse(schema: &[u8], text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(text);
        let mut statement = Self::default();
        statement.read(&mut Words::new(&text), &String::from_utf8_lossy(schema).to_lowercase());
        let shown = if statement.tables.is_empty() && statement.files.is_empty() {
            SHOWN_WORDS
        } else {
            SHOWN_CHARACTERS
        };
        let words: Vec<_> = text.split_whitespace().take(shown).collect();
        statement.text = words.join(" ").chars().take(SHOWN_CHARACTERS).collect();
        statement
    }

    /// Stops at anything that it does not know.
    fn read(&mut self, words: &mut Words, schema: &str) -> Option<()> {
        if words.take(&["set"]).is_some() {
            words.take(&["statement"])?;
            words.find(&["for"])?;
        }
        let verbs =
            ["create", "alter", "drop", "rename", "truncate", "optimize", "repair", "analyze", "flush"];
        let verb = words.take(&verbs)?;
        let is_replacing = words.skip(&["or", "replace"]);
        self.is_harmless =
            matches!(verb, "optimize" | "repair" | "analyze" | "flush") || words.skip(&["temporary"]);
        if self.is_harmless && !matches!(verb, "optimize" | "repair") {
            return None;
        }
        if verb == "truncate" {
            words.take(&["table"]);
            self.add_table(words.full_name(schema)?, 1..=1);
            return Some(());
        }
        let object = words.find(OBJECTS)?;
        let is_conditional = words.skip(IF_EXISTS);
        self.may_replace = is_replacing || verb == "alter";
        self.may_switch_engine = words.has("engine") && (verb == "alter" || !words.has("innodb"));
        let certain = usize::from(!is_conditional);
        let exists_after = verb != "drop";
        match (verb, object) {
            (_, "database" | "schema") => {
                let is_unnamed = words.skip(&["default", "character", "charset", "collate", "comment"]);
                let name = if is_unnamed { schema.to_owned() } else { words.name()? };
                self.files.push(FileChange { name: format!("{name}/db.opt"), exists_after });
                if verb == "drop" || is_replacing {
                    self.dropped_schema = Some(name);
                }
            }
            (_, "view" | "trigger") => loop {
                let name =
                    format!("{}.{}", words.full_name(schema)?, if object == "view" { "frm" } else { "trn" });
                self.files.push(FileChange { name, exists_after });
                if !words.take_sign(',') {
                    break;
                }
            },
            (_, "index") => {
                words.find(&["on"])?;
                self.add_table(words.full_name(schema)?, certain..=1);
            }
            ("create", "table" | "sequence") => {
                self.is_create = true;
                self.add_table(words.full_name(schema)?, certain..=1 + usize::from(is_replacing));
            }
            ("alter", "sequence") => {
                self.alters_sequence = true;
                self.add_table(words.full_name(schema)?, 0..=0);
            }
            ("alter", "table") => self.read_alteration(words, schema)?,
            ("rename", "table" | "tables") => loop {
                self.is_elusive = true;
                self.add_table(words.full_name(schema)?, certain..=1);
                words.find(&["to"])?;
                self.add_table(words.full_name(schema)?, certain..=1);
                if !words.take_sign(',') {
                    break;
                }
            },
            (_, "table" | "tables" | "sequence") => loop {
                self.is_drop = verb == "drop";
                self.add_table(words.full_name(schema)?, if self.is_drop { certain..=1 } else { 0..=1 });
                if !words.take_sign(',') {
                    break;
                }
            },
            _ => {}
        }
        Some(())
    }

    /// Many an `ALTER TABLE` changes only the `.frm` file.
    fn read_alteration(&mut self, words: &mut Words, schema: &str) -> Option<()> {
        let name = words.full_name(schema)?;
        if !words.has_sign(',') && words.take(&["disable", "enable"]).is_some() {
            self.is_harmless = true;
            return None;
        }
        self.is_harmless = words.take(&["analyze", "check", "optimize", "repair"]).is_some();
        let rebuilds = ["algorithm", "engine", "row_format", "key_block_size", "partition"]
            .iter()
            .any(|word| words.has(word));
        let is_outside_innodb =
            !rebuilds && !words.has_sign(',') && words.take(&["comment", "alter"]).is_some();
        let is_certain = words.take(&["add", "drop", "force"]).is_some()
            && words.take(&["constraint", "check", "foreign", "period"]).is_none()
            && !words.has("if");
        self.is_elusive = words.has("foreign");
        self.may_commit_late = words.has("partition");
        self.add_table(name, usize::from(is_certain)..=usize::from(!is_outside_innodb));
        // A new name, or the table that a partition is exchanged with.
        while words.find(&["rename", "table"]).is_some() {
            if words.take(&["column", "index", "key"]).is_none() {
                words.take(&["to", "as"]);
                self.add_table(words.full_name(schema)?, if words.has("partition") { 1..=2 } else { 0..=1 });
            }
        }
        Some(())
    }

    /// `commits` is how often this part of the statement changes InnoDB's dictionary.
    fn add_table(&mut self, name: String, commits: RangeInclusive<usize>) {
        let (fewest_commits, most_commits) = commits.into_inner();
        match self.tables.iter_mut().find(|table| table.name == name) {
            Some(table) => {
                table.fewest_commits += fewest_commits;
                table.most_commits += most_commits;
            }
            None => self.tables.push(TableChange { name, fewest_commits, most_commits }),
        }
    }
}
