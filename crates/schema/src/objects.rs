//! Schemas, views and triggers. Their files are lines of `key=value`, with backslash escapes (`parse_file.cc`).
//!
//! | File | Holds |
//! |---|---|
//! | `db.opt` | A schema's collation and comment |
//! | `VIEW.frm` | A view's query, with every name quoted and qualified |
//! | `TABLE.TRG` | Parallel lists, with an item for each trigger. Strings in a list are in single quotes |

use recover_format::Malformed;

use crate::sql::{self, identifier};

const INCOMPLETE: Malformed = Malformed("a line of it is missing or unreadable");

fn raw_value<'a>(file: &'a [u8], key: &str) -> Option<&'a [u8]> {
    let mut lines = file.split(|byte| *byte == b'\n');
    lines.find_map(|line| line.strip_prefix(key.as_bytes())?.strip_prefix(b"="))
}

/// Reads up to an `end` that is not escaped, and passes over that.
fn unescape(rest: &mut &[u8], end: u8) -> Vec<u8> {
    let mut text = Vec::new();
    while let Some(byte) = rest.split_off_first().copied().filter(|byte| *byte != end) {
        let escaped = if byte == b'\\' { rest.split_off_first() } else { None };
        text.push(match escaped {
            Some(b'n') => b'\n',
            Some(b'0') => 0,
            Some(b'z') => 26,
            Some(other) => *other,
            None => byte,
        });
    }
    text
}

fn value(file: &[u8], key: &str) -> Option<Vec<u8>> {
    Some(unescape(&mut raw_value(file, key)?, b'\n'))
}

fn list(file: &[u8], key: &str) -> Vec<Vec<u8>> {
    let (mut rest, mut items) = (raw_value(file, key).unwrap_or_default(), Vec::new());
    while let Some(after_quote) = rest.trim_ascii_start().strip_prefix(b"'") {
        rest = after_quote;
        items.push(unescape(&mut rest, b'\''));
    }
    items
}

/// The name of a character set or a collation, which goes into SQL without quotes.
fn word(bytes: &[u8]) -> Option<String> {
    let is_word = !bytes.is_empty() && bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
    if is_word { String::from_utf8(bytes.to_vec()).ok() } else { None }
}

/// The statement that creates the schema `name`, unless it exists. `options` is its `db.opt`.
pub fn create_schema(name: &str, options: &[u8]) -> Vec<u8> {
    let mut statement = format!("CREATE DATABASE IF NOT EXISTS {}", identifier(name)).into_bytes();
    for (key, keyword) in [("default-character-set", "CHARACTER SET"), ("default-collation", "COLLATE")] {
        if let Some(word) = raw_value(options, key).and_then(word) {
            statement.extend(format!(" {keyword} '{word}'").bytes());
        }
    }
    if let Some(comment) =
        raw_value(options, "comment").map(<[u8]>::trim_ascii_end).filter(|comment| !comment.is_empty())
    {
        statement.extend(b" COMMENT ");
        sql::write_quoted(&mut statement, comment);
    }
    statement
}

/// The session in which a view or a trigger was created. Its text means what it did there.
#[derive(Clone, Debug)]
pub struct Origin {
    /// `character_set_client`.
    pub character_set: String,
    /// `collation_connection`.
    pub collation: String,
}

impl Origin {
    fn new(character_set: Option<&Vec<u8>>, collation: Option<&Vec<u8>>) -> Result<Self, Malformed> {
        let read = |bytes: Option<&Vec<u8>>| bytes.and_then(|bytes| word(bytes)).ok_or(INCOMPLETE);
        Ok(Self { character_set: read(character_set)?, collation: read(collation)? })
    }
}

/// A view.
#[derive(Clone, Debug)]
pub struct View {
    /// Its statement up to the name, and after it.
    lead: String,
    tail: Vec<u8>,
    /// Where it was created.
    pub origin: Origin,
}

/// What a view's query needs.
#[derive(Debug, PartialEq, Eq)]
pub enum Dependency {
    /// A table or a view, by schema and name.
    Table(String, String),
    /// A stored function.
    Function(String),
}

impl View {
    /// From its `.frm` file.
    pub fn parse(file: &[u8]) -> Result<Self, Malformed> {
        let text = |key| value(file, key).and_then(|bytes| String::from_utf8(bytes).ok()).ok_or(INCOMPLETE);
        let algorithm = match &*text("algorithm")? {
            "1" => "MERGE",
            "2" => "TEMPTABLE",
            _ => "UNDEFINED",
        };
        let mut definer = identifier(&text("definer_user")?);
        // A role has no host.
        if let host = text("definer_host")?
            && !host.is_empty()
        {
            definer += &format!("@{}", identifier(&host));
        }
        let security = if text("suid")? == "0" { "INVOKER" } else { "DEFINER" };
        let check = match &*text("with_check_option")? {
            "1" => " WITH LOCAL CHECK OPTION",
            "2" => " WITH CASCADED CHECK OPTION",
            _ => "",
        };
        Ok(Self {
            lead: format!("CREATE ALGORITHM={algorithm} DEFINER={definer} SQL SECURITY {security} VIEW "),
            tail: [b" AS ", &value(file, "query").ok_or(INCOMPLETE)?[..], check.as_bytes()].concat(),
            origin: Origin::new(
                value(file, "client_cs_name").as_ref(),
                value(file, "connection_cl_name").as_ref(),
            )?,
        })
    }

    /// Its `CREATE VIEW` statement.
    pub fn create_statement(&self, name: &str) -> Vec<u8> {
        [self.lead.as_bytes(), identifier(name).as_bytes(), &self.tail].concat()
    }

    /// What its query reads from or calls.
    pub fn dependencies(&self) -> Vec<Dependency> {
        let (mut found, mut rest) = (Vec::new(), &self.tail[..]);
        // The text outside quotes since the last name.
        let mut lead = Vec::new();
        while let Some(&byte) = rest.first() {
            if byte == b'\'' {
                rest = &rest[1..];
                unescape(&mut rest, b'\'');
            } else if byte == b'`' {
                let mut names = vec![read_name(&mut rest)];
                while rest.starts_with(b".`") {
                    rest = &rest[1..];
                    names.push(read_name(&mut rest));
                }
                let keyword = String::from_utf8_lossy(&lead);
                let keyword = keyword.trim_end_matches(['(', ' ']);
                let is_source =
                    ["from", "join", "nextval", "lastval"].iter().any(|word| keyword.ends_with(word));
                match &names[..] {
                    [.., name]
                        if rest.starts_with(b"(")
                            && !keyword.ends_with("with")
                            && !keyword.ends_with("recursive") =>
                    {
                        found.push(Dependency::Function(name.clone()));
                    }
                    [schema, name] if is_source => {
                        found.push(Dependency::Table(schema.clone(), name.clone()))
                    }
                    _ => {}
                }
                lead.clear();
            } else {
                lead.push(byte);
                rest = &rest[1..];
            }
        }
        found
    }
}

/// Reads a name from its opening backquote on.
fn read_name(rest: &mut &[u8]) -> String {
    let mut name = Vec::new();
    while let Some(inside) = rest.strip_prefix(b"`") {
        let length = inside.iter().position(|byte| *byte == b'`').unwrap_or(inside.len());
        name.extend_from_slice(&inside[..length]);
        *rest = inside.get(length + 1..).unwrap_or_default();
        if rest.starts_with(b"`") {
            name.push(b'`');
        }
    }
    String::from_utf8_lossy(&name).into_owned()
}

/// A trigger.
#[derive(Clone, Debug)]
pub struct Trigger {
    /// Its `CREATE TRIGGER` statement, in the character set of its origin.
    pub statement: Vec<u8>,
    /// The bits of the `sql_mode` that it runs under.
    pub sql_mode: u64,
    /// Where it was created.
    pub origin: Origin,
}

impl Trigger {
    /// Those of a `.TRG` file, in the order in which they fire.
    pub fn parse_all(file: &[u8]) -> Result<Vec<Self>, Malformed> {
        let modes = String::from_utf8_lossy(raw_value(file, "sql_modes").ok_or(INCOMPLETE)?).into_owned();
        let mut modes = modes.split(' ').map(str::parse);
        let (sets, collations) = (list(file, "client_cs_names"), list(file, "connection_cl_names"));
        let mut triggers = Vec::new();
        for (position, statement) in list(file, "triggers").into_iter().enumerate() {
            let sql_mode = modes.next().and_then(Result::ok).ok_or(INCOMPLETE)?;
            triggers.push(Self {
                statement,
                sql_mode,
                origin: Origin::new(sets.get(position), collations.get(position))?,
            });
        }
        Ok(triggers)
    }

    /// Its name, when it fires and on which table, as its statement says.
    pub fn headline(&self) -> String {
        let text = String::from_utf8_lossy(&self.statement).split_whitespace().collect::<Vec<_>>().join(" ");
        let upper = text.to_ascii_uppercase();
        let start = upper.find(" TRIGGER ").map_or(0, |position| position + " TRIGGER ".len());
        let end = upper[start..].find(" FOR EACH ROW").map_or(text.len(), |length| start + length);
        text[start..end].to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_view_names_its_tables_and_functions() {
        let file = b"TYPE=VIEW\nquery=select `f`(`s`.`a`.`x`) AS `from`,\\'from `no`.`no`\\' AS `y` from (`s`.`a` left join \
            `s`.`b``c` `v` on(`v`.`x`))\nalgorithm=0\ndefiner_user=u\ndefiner_host=h\nsuid=2\nwith_check_option=0\n\
            client_cs_name=utf8mb4\nconnection_cl_name=utf8mb4_bin\n";
        let table = |name: &str| Dependency::Table("s".to_owned(), name.to_owned());
        assert_eq!(
            View::parse(file).unwrap().dependencies(),
            [Dependency::Function("f".to_owned()), table("a"), table("b`c")]
        );
    }
}
