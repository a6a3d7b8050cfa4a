//! Rows as text.

pub(crate) mod plain;
pub(crate) mod sql;

use recover_schema::definition::ColumnType;

use self::plain::{PlainWriter, Syntax};
use self::sql::InsertWriter;
use crate::cell::RowView;
use crate::error::Result;
use crate::sink::Sink;
use crate::table::Table;

/// The format of a dump.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Statements that load into an empty server.
    #[default]
    Sql,
    /// A line of column names, and a line for each row.
    Csv,
    /// A JSON object for each row.
    JsonLines,
}

impl Format {
    pub(crate) fn extension(self) -> &'static str {
        match self {
            Self::Sql => "sql",
            Self::Csv => "csv",
            Self::JsonLines => "jsonl",
        }
    }
}

/// Whether a statement can give the table its history. It cannot give transaction ids.
pub(crate) fn can_insert_history(table: &Table<'_>) -> bool {
    let period = table.definition.versioning;
    period.is_some_and(|period| matches!(table.column(period.end).kind, ColumnType::Timestamp(_)))
}

/// Writes the rows of one table. Each thread has its own.
#[derive(Clone)]
pub(crate) enum RowWriter {
    Sql(InsertWriter),
    Csv(PlainWriter),
    /// With what goes before and after each object.
    Json(PlainWriter, Vec<u8>, &'static str),
}

impl RowWriter {
    /// With `names_table`, each row says which table it is of.
    pub(crate) fn new(format: Format, table: &Table<'_>, names_table: bool) -> Self {
        match format {
            Format::Sql => Self::Sql(InsertWriter::new(table)),
            Format::Csv => Self::Csv(PlainWriter::new(Syntax::Csv, table)),
            Format::JsonLines if names_table => {
                let mut lead = b"{\"table\":".to_vec();
                Syntax::Json.write_string(&mut lead, &table.sql_name());
                lead.extend(b",\"row\":");
                Self::Json(PlainWriter::new(Syntax::Json, table), lead, "}\n")
            }
            Format::JsonLines => Self::Json(PlainWriter::new(Syntax::Json, table), Vec::new(), "\n"),
        }
    }

    /// What comes before the first row.
    pub(crate) fn begin(&self, sink: &mut Sink<'_>) {
        if let Self::Csv(writer) = self {
            writer.write_names(sink);
        }
    }

    /// Returns false for a row that the format has no way to give.
    pub(crate) fn write(&mut self, sink: &mut Sink<'_>, row: RowView<'_>, is_long: bool) -> Result<bool> {
        match self {
            Self::Sql(writer) => return writer.write(sink, row, is_long),
            Self::Csv(writer) => {
                writer.write(sink, row)?;
                sink.text("\n");
            }
            Self::Json(writer, lead, end) => {
                sink.bytes.extend_from_slice(lead);
                writer.write(sink, row)?;
                sink.text(end);
            }
        }
        sink.relieve()?;
        Ok(true)
    }

    /// Ends what is under way, so that another writer can go on.
    pub(crate) fn finish(&mut self, sink: &mut Sink<'_>) {
        if let Self::Sql(writer) = self {
            writer.finish(sink);
        }
    }
}
