//! The `CREATE TABLE` statement of a definition. It spells out all that a server would otherwise take from its
//! settings, so it is not the text of `SHOW CREATE TABLE`, but leads to the same.

use recover_collation::Collation;

use super::Fraction;
use super::fields::now;
use super::{Column, ColumnType, Definition, Generated, Key, KeyKind, Period, Visibility};
use crate::sql::{self, identifier};
use crate::value::write_timestamp;

/// What InnoDB knows of a table, and its `.frm` file does not.
#[derive(Default)]
pub struct Additions {
    /// Each as `CONSTRAINT … FOREIGN KEY …`.
    pub foreign_keys: Vec<String>,
    /// The next value. Below 2, none is given.
    pub auto_increment: u64,
    /// Where the table's schema folder lies, if not in the data directory.
    pub data_directory: Option<Vec<u8>>,
    /// The one to declare if the table declares none.
    pub row_format: Option<&'static str>,
}

fn declare(collation: Collation, lead: &str) -> String {
    // That name is a keyword, and its character set has no other collation.
    let own = if collation.is_binary() { String::new() } else { format!(" COLLATE {}", collation.name()) };
    format!(" {lead} {}{own}", collation.character_set())
}

/// The file has the start of the intervals of history in seconds, which no statement takes.
fn write_partitioning(text: &mut Vec<u8>, clause: &[u8]) {
    const STARTS: &[u8] = b" STARTS ";
    let find_start = || {
        let start = clause.windows(STARTS.len()).position(|word| word == STARTS)? + STARTS.len();
        let end = start + clause[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let seconds: u32 = str::from_utf8(&clause[start..end]).ok()?.parse().ok()?;
        let mut time = Vec::new();
        write_timestamp(&mut time, &seconds.to_be_bytes(), Fraction { digits: 0, is_old: false }).ok()?;
        Some([&clause[..start], b"TIMESTAMP'", &time, b"'", &clause[end..]].concat())
    };
    match find_start().filter(|_| clause.starts_with(b" PARTITION BY SYSTEM_TIME INTERVAL")) {
        Some(clause) => text.extend(clause),
        None => text.extend(clause),
    }
}

impl Definition {
    /// `name` is quoted, and may have `IF NOT EXISTS` before it.
    pub fn create_statement(&self, name: &str, additions: &Additions) -> Vec<u8> {
        let mut lines = Vec::new();
        for (position, column) in self.columns.iter().enumerate() {
            if self.is_declared(position) {
                lines.push(self.column_line(position, column));
            }
        }
        if let Some((name, period)) = &self.period {
            lines.push(self.period_line(&identifier(name), *period));
        }
        lines.extend(self.keys.iter().map(|key| self.key_line(key)));
        if let Some(period) = self.versioning.filter(|period| self.is_declared(period.start)) {
            lines.push(self.period_line("SYSTEM_TIME", period));
        }
        lines.extend(additions.foreign_keys.iter().map(|key| key.clone().into_bytes()));
        for (name, check) in &self.checks {
            lines.push([format!("CONSTRAINT {} CHECK (", identifier(name)).as_bytes(), check, b")"].concat());
        }
        let mut text = format!("CREATE TABLE {name} (\n  ").into_bytes();
        text.extend(lines.join(&b",\n  "[..]));
        text.extend(b"\n) ENGINE=InnoDB");
        self.write_options(&mut text, additions);
        text
    }

    fn is_declared(&self, position: usize) -> bool {
        matches!(self.columns[position].visibility, Visibility::Visible | Visibility::Invisible)
    }

    fn write_options(&self, text: &mut Vec<u8>, additions: &Additions) {
        if additions.auto_increment > 1 {
            text.extend(format!(" AUTO_INCREMENT={}", additions.auto_increment).bytes());
        }
        text.extend(declare(self.collation, "DEFAULT CHARSET").bytes());
        if let Some(format) = additions.row_format.filter(|_| !self.declares_row_format) {
            text.extend(format!(" ROW_FORMAT={format}").bytes());
        }
        text.extend(&self.options);
        if self.is_sequence {
            text.extend(b" SEQUENCE=1");
        }
        if let Some(folder) = &additions.data_directory {
            text.extend(b" DATA DIRECTORY=");
            sql::write_quoted(text, folder);
        }
        if self.versioning.is_some() {
            text.extend(b" WITH SYSTEM VERSIONING");
        }
        if !self.partitioning.is_empty() {
            text.push(b'\n');
            write_partitioning(text, &self.partitioning);
        }
    }

    fn period_line(&self, name: &str, period: Period) -> Vec<u8> {
        let [start, end] =
            [period.start, period.end].map(|position| identifier(&self.columns[position].name));
        format!("PERIOD FOR {name} ({start}, {end})").into_bytes()
    }

    fn column_line(&self, position: usize, column: &Column) -> Vec<u8> {
        let mut line = [identifier(&column.name).as_bytes(), b" ", &column.sql_type].concat();
        // The names of the other binary types say so themselves.
        let is_listed = matches!(column.kind, ColumnType::Enum(_) | ColumnType::Set(_));
        if column.collation.id() != self.collation.id() && (is_listed || !column.collation.is_binary()) {
            line.extend(declare(column.collation, "CHARACTER SET").bytes());
        }
        match (column.generated, self.versioning) {
            (_, Some(period)) if position == period.start => line.extend(b" GENERATED ALWAYS AS ROW START"),
            (_, Some(period)) if position == period.end => line.extend(b" GENERATED ALWAYS AS ROW END"),
            (Some(generated), _) => {
                line.extend([b" GENERATED ALWAYS AS (", &column.expression[..], b") "].concat());
                line.extend(if generated == Generated::Stored { "STORED" } else { "VIRTUAL" }.bytes());
            }
            (None, _) => {
                line.extend(if column.is_nullable { " NULL" } else { " NOT NULL" }.bytes());
                if let Some(default) = &column.default {
                    line.extend([b" DEFAULT ", &default[..]].concat());
                }
            }
        }
        if column.follows_updates {
            line.extend(format!(" ON UPDATE {}", now(column)).bytes());
        }
        if column.is_auto_increment {
            line.extend(b" AUTO_INCREMENT");
        }
        line.extend(&column.options);
        if let Some(check) = &column.check {
            line.extend([b" CHECK (", &check[..], b")"].concat());
        }
        line
    }

    fn key_line(&self, key: &Key) -> Vec<u8> {
        let name = identifier(&key.name);
        let lead = match key.kind {
            KeyKind::Primary => "PRIMARY KEY".to_owned(),
            KeyKind::Unique | KeyKind::LongUnique => format!("UNIQUE KEY {name}"),
            KeyKind::Plain => format!("KEY {name}"),
            KeyKind::Fulltext => format!("FULLTEXT KEY {name}"),
            KeyKind::Spatial => format!("SPATIAL KEY {name}"),
            KeyKind::Vector => format!("VECTOR KEY {name}"),
        };
        let period = self.period.as_ref().filter(|_| key.is_without_overlaps);
        let mut parts = Vec::new();
        for part in key.parts.iter().filter(|part| self.is_declared(part.column)) {
            if period.is_some_and(|(_, period)| [period.start, period.end].contains(&part.column)) {
                continue;
            }
            let column = &self.columns[part.column];
            let mut text = identifier(&column.name);
            if part.prefix > 0 {
                text += &format!("({})", part.prefix / column.collation.max_width());
            }
            if part.is_descending {
                text += " DESC";
            }
            parts.push(text);
        }
        parts.extend(period.map(|(name, _)| format!("{} WITHOUT OVERLAPS", identifier(name))));
        [format!("{lead} ({})", parts.join(",")).as_bytes(), &key.options].concat()
    }
}
