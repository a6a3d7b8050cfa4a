//! What a statement that is no row change acts on. Names are `schema/name` as SQL shows them, in lower case.

use crate::words::Words;

const SHOWN_CHARACTERS: usize = 60;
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
    pub name: String,
    /// How often it changes InnoDB's dictionary, if this is an InnoDB table without partitions.
    pub fewest_commits: usize,
    pub most_commits: usize,
}

/// A statement's effect on the file of a view, a trigger or a schema.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileChange {
    pub name: String,
    pub exists_after: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Statement {
    /// How it starts, for messages. Of a statement on accounts only the first words, which hold no password.
    pub text: String,
    pub tables: Vec<TableChange>,
    pub files: Vec<FileChange>,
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
        let (text, mut statement) = (String::from_utf8_lossy(text), Self::default());
        statement.read(&mut Words::new(&text), &String::from_utf8_lossy(schema).to_lowercase());
        let shown =
            if statement.tables.is_empty() && statement.files.is_empty() { 2 } else { SHOWN_CHARACTERS };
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
            self.add_table(words.full_name(schema)?, 1, 1);
            return Some(());
        }
        let object = words.find(OBJECTS)?;
        let is_conditional = words.skip(IF_EXISTS);
        self.may_replace = is_replacing || verb == "alter";
        self.may_switch_engine = words.has("engine") && (verb == "alter" || !words.has("innodb"));
        let (certain, exists_after) = (usize::from(!is_conditional), verb != "drop");
        match (verb, object) {
            (_, "database" | "schema") => {
                let is_unnamed = words.skip(&["default", "character", "charset", "collate", "comment"]);
                let name = if is_unnamed { schema.to_owned() } else { words.name()? };
                self.files.push(FileChange { name: format!("{name}/db.opt"), exists_after });
                self.dropped_schema = (verb == "drop" || is_replacing).then_some(name);
            }
            (_, "view" | "trigger") => loop {
                let name =
                    format!("{}.{}", words.full_name(schema)?, if object == "view" { "frm" } else { "trn" });
                self.files.push(FileChange { name, exists_after });
                words.take_sign(',').then_some(())?;
            },
            (_, "index") => {
                words.find(&["on"])?;
                self.add_table(words.full_name(schema)?, certain, 1);
            }
            ("create", "table" | "sequence") => {
                self.is_create = true;
                self.add_table(words.full_name(schema)?, certain, 1 + usize::from(is_replacing));
            }
            ("alter", "sequence") => {
                self.alters_sequence = true;
                self.add_table(words.full_name(schema)?, 0, 0);
            }
            ("alter", "table") => self.read_alteration(words, schema)?,
            ("rename", "table" | "tables") => loop {
                self.is_elusive = true;
                self.add_table(words.full_name(schema)?, certain, 1);
                words.find(&["to"])?;
                self.add_table(words.full_name(schema)?, certain, 1);
                words.take_sign(',').then_some(())?;
            },
            (_, "table" | "tables" | "sequence") => loop {
                self.is_drop = verb == "drop";
                self.add_table(words.full_name(schema)?, if self.is_drop { certain } else { 0 }, 1);
                words.take_sign(',').then_some(())?;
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
        self.add_table(name, is_certain.into(), (!is_outside_innodb).into());
        // A new name, or the table that a partition is exchanged with.
        while words.find(&["rename", "table"]).is_some() {
            if words.take(&["column", "index", "key"]).is_none() {
                words.take(&["to", "as"]);
                self.add_table(words.full_name(schema)?, 0, if words.has("partition") { 2 } else { 1 });
            }
        }
        Some(())
    }

    fn add_table(&mut self, name: String, fewest_commits: usize, most_commits: usize) {
        match self.tables.iter_mut().find(|table| table.name == name) {
            Some(table) => {
                table.fewest_commits += fewest_commits;
                table.most_commits += most_commits;
            }
            None => self.tables.push(TableChange { name, fewest_commits, most_commits }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_in_a_statement_are_found() {
        for (text, expected) in [
            ("/* x */ CREATE TABLE IF NOT EXISTS `a``b` . T (x INT)", "a`b/t 0-1"),
            ("DROP TABLE `t`,`o`.`ü` /* generated by server */", "s/t 1-1, o/ü 1-1"),
            ("DROP /*!40005 TEMPORARY */ TABLE IF EXISTS `t`", ""),
            ("RENAME TABLE a TO c, b TO a", "s/a 2-2, s/c 1-1, s/b 1-1"),
            (
                "ALTER ONLINE TABLE t COMMENT 'rename x', RENAME COLUMN a TO b, RENAME TO u",
                "s/t 0-1, s/u 0-1",
            ),
            ("SET STATEMENT a=1 FOR CREATE UNIQUE INDEX i ON t (a)", "s/t 1-1"),
            ("ALTER TABLE t COMMENT 'a, b'", "s/t 0-0"),
            ("ALTER SEQUENCE q RESTART 5", "s/q 0-0"),
            ("/*!40000 ALTER TABLE `t` DISABLE KEYS */", ""),
            ("truncate t", "s/t 1-1"),
            (
                "CREATE ALGORITHM=UNDEFINED DEFINER=`user`@`h` SQL SECURITY DEFINER VIEW `v` AS SELECT 1",
                "s/v.frm true",
            ),
            ("DROP DATABASE IF EXISTS d", "d/db.opt false"),
            ("CREATE DEFINER=`a`@`b` PROCEDURE p() DROP TABLE t", ""),
        ] {
            let statement = Statement::parse(b"s", text.as_bytes());
            let tables = statement.tables.iter();
            let tables =
                tables.map(|table| format!("{} {}-{}", table.name, table.fewest_commits, table.most_commits));
            let files = statement.files.iter().map(|file| format!("{} {}", file.name, file.exists_after));
            assert_eq!(tables.chain(files).collect::<Vec<_>>().join(", "), expected, "{text}");
        }
        assert_eq!(Statement::parse(b"", b"CREATE USER u IDENTIFIED BY 'secret'").text, "CREATE USER");
    }
}
