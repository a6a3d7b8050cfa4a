//! What a transaction did, row by row.

use std::io::Write;

use recover_format::TrxId;
use recover_schema::sql::{printable, write_digits};
use recover_schema::value::{self, Form};

use crate::cell::{Cell, RowView};
use crate::changes::{Change, Changes, Order};
use crate::error::Result;
use crate::format::plain::{PlainWriter, Syntax};
use crate::sink::{Sink, Stream};
use crate::state::State;

/// A line of text has no more of a value than so many bytes.
const MOST_SHOWN: usize = 120;

/// How changes are listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShowAs {
    /// A line for each, with long values cut short.
    Text,
    /// The items of a JSON array, with whole values.
    Json,
}

/// Writes `lead`, and then what the open transaction `id` has done to the tables with these `names`.
pub fn show(
    state: &State<'_>,
    id: TrxId,
    names: &[String],
    (style, lead): (ShowAs, &str),
    out: &mut (dyn Write + Send),
) -> Result<()> {
    let changes = Changes::find(state, id, names)?;
    let mut writers: Vec<_> =
        changes.tables.iter().map(|table| PlainWriter::new(Syntax::Json, table)).collect();
    let mut stream = Stream(out);
    let (mut sink, mut separator) = (Sink::new(&mut stream), "\n");
    sink.text(lead);
    changes.each(
        Order::OldestFirst,
        |change| change.before.is_some() || change.after.is_some(),
        |change| {
            if style == ShowAs::Text {
                sink.text(&printable(&describe_change(change)?));
                sink.text("\n");
            } else {
                sink.text(std::mem::replace(&mut separator, ",\n"));
                write_object(
                    &mut sink,
                    change,
                    &changes.tables[change.table].sql_name(),
                    &mut writers[change.table],
                )?;
            }
            sink.relieve()
        },
    )?;
    sink.flush()
}

fn verb(change: Change<'_>) -> &'static str {
    match (change.before, change.after) {
        (None, _) => "insert",
        (_, None) => "delete",
        _ => "update",
    }
}

fn write_object(
    sink: &mut Sink<'_>,
    change: Change<'_>,
    table: &str,
    writer: &mut PlainWriter,
) -> Result<()> {
    sink.text("{\"table\":");
    Syntax::Json.write_string(&mut sink.bytes, table);
    sink.text(&format!(",\"kind\":\"{}\"", verb(change)));
    for (name, side) in [("before", change.before), ("after", change.after)] {
        sink.text(&format!(",\"{name}\":"));
        match side {
            Some(row) => writer.write(sink, row)?,
            None => sink.text("null"),
        }
    }
    sink.text("}");
    Ok(())
}

fn describe_change(change: Change<'_>) -> Result<String> {
    let Some(row) = change.before.or(change.after) else { return Ok(String::new()) };
    let mut parts = Vec::new();
    for position in row.table.stored_columns() {
        let mut part = describe_column(row, position)?;
        let new = change
            .after
            .map(|after| after.cell(position))
            .filter(|new| new.value != row.cell(position).value);
        if let Some(new) = new {
            part += &format!(" -> {}", describe_cell(new)?);
        }
        parts.push(part);
    }
    Ok(format!("{} {}  {}", verb(change).to_uppercase(), row.table.sql_name(), parts.join(", ")))
}

/// `name=value`.
pub(crate) fn describe_column(row: RowView<'_>, position: usize) -> Result<String> {
    Ok(format!("{}={}", row.table.column(position).name, describe_cell(row.cell(position))?))
}

fn describe_cell(cell: Cell<'_>) -> Result<String> {
    if cell.is_null() {
        return Ok("NULL".to_owned());
    }
    let (column, form) = (cell.column, Form::of(cell.column));
    let mut start = Vec::new();
    // Enough to hold any CHAR, whose padding is no part of it.
    cell.each_piece(&mut |piece| {
        start.extend_from_slice(piece);
        Ok(start.len() <= 1024)
    })?;
    let (mut plain, mut length) = (Vec::new(), cell.length()?);
    let bytes = match form {
        Form::Number | Form::Quoted => {
            value::write_plain(&mut plain, column, &start).map_err(|problem| cell.damaged(problem))?;
            let text = String::from_utf8_lossy(&plain);
            return Ok(if form == Form::Quoted { format!("'{text}'") } else { text.into_owned() });
        }
        Form::Listed => value::labels(column, &start).map_err(|problem| cell.damaged(problem))?,
        Form::Text | Form::Bytes => value::string(column, &start).to_vec(),
    };
    if length <= start.len() as u64 {
        length = bytes.len() as u64;
    }
    let shown = &bytes[..bytes.len().min(MOST_SHOWN)];
    let (is_cut, mut text) = (length > shown.len() as u64, String::new());
    let converted = if form == Form::Bytes { 0 } else { column.collation.convert(shown, &mut text) };
    // The cut may have gone through a character.
    if form != Form::Bytes && (converted == shown.len() || (is_cut && converted + 4 > shown.len())) {
        text = format!("'{}'", text.replace('\\', "\\\\").replace('\'', "''"));
    } else {
        write_digits(&mut plain, shown);
        text = format!("0x{}", String::from_utf8_lossy(&plain));
    }
    Ok(if is_cut { format!("{text}… ({length} bytes)") } else { text })
}
