//! Rows as CSV and as JSON. Text is converted to UTF-8, and bytes are written in hexadecimal.

use recover_schema::definition::ColumnType;
use recover_schema::sql::{is_simple, write_digits};
use recover_schema::value::{self, Form};

use crate::cell::{Cell, LONGEST_WHOLE, RowView};
use crate::error::Result;
use crate::sink::Sink;
use crate::table::Table;

/// No character has more bytes.
const WIDEST: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Syntax {
    Csv,
    Json,
}

impl Syntax {
    pub(crate) fn write_string(self, out: &mut Vec<u8>, text: &str) {
        out.push(b'"');
        self.write_escaped(out, text);
        out.push(b'"');
    }

    fn write_escaped(self, out: &mut Vec<u8>, text: &str) {
        if is_simple(text.as_bytes()) {
            return out.extend_from_slice(text.as_bytes());
        }
        for character in text.chars() {
            match (self, character) {
                (Self::Csv, '"') => out.extend(b"\"\""),
                (Self::Json, '"' | '\\') => out.extend([b'\\', character as u8]),
                (Self::Json, '\n') => out.extend(br"\n"),
                (Self::Json, _) if character.is_control() => {
                    out.extend(format!("\\u{:04x}", character as u32).bytes())
                }
                _ => out.extend_from_slice(character.encode_utf8(&mut [0; WIDEST]).as_bytes()),
            }
        }
    }

    /// What goes around the digits of bytes, or of text that Unicode has no characters for.
    fn around_digits(self, form: Form) -> [&'static str; 2] {
        match (self, form) {
            (Self::Csv, _) => ["0x", ""],
            (Self::Json, Form::Bytes) => ["\"0x", "\""],
            (Self::Json, _) => ["{\"hex\":\"", "\"}"],
        }
    }
}

#[derive(Clone)]
pub(crate) struct PlainWriter {
    syntax: Syntax,
    /// The position of each column, and its quoted name.
    columns: Vec<(usize, Vec<u8>)>,
    scratch: Vec<u8>,
    text: String,
}

impl PlainWriter {
    pub(crate) fn new(syntax: Syntax, table: &Table<'_>) -> Self {
        let mut columns = Vec::new();
        for position in table.stored_columns() {
            let mut name = Vec::new();
            syntax.write_string(&mut name, &table.column(position).name);
            columns.push((position, name));
        }
        Self { syntax, columns, scratch: Vec::new(), text: String::new() }
    }

    pub(crate) fn write_names(&self, sink: &mut Sink<'_>) {
        sink.bytes.extend(self.columns.iter().map(|(_, name)| &name[..]).collect::<Vec<_>>().join(&b','));
        sink.text("\n");
    }

    /// Without a line end.
    pub(crate) fn write(&mut self, sink: &mut Sink<'_>, row: RowView<'_>) -> Result<()> {
        let is_json = self.syntax == Syntax::Json;
        sink.text(if is_json { "{" } else { "" });
        for count in 0..self.columns.len() {
            let (position, name) = &self.columns[count];
            sink.text(if count > 0 { "," } else { "" });
            if is_json {
                sink.bytes.extend_from_slice(name);
                sink.text(":");
            }
            self.write_cell(sink, row.cell(*position))?;
            sink.relieve()?;
        }
        sink.text(if is_json { "}" } else { "" });
        Ok(())
    }

    fn write_cell(&mut self, sink: &mut Sink<'_>, cell: Cell<'_>) -> Result<()> {
        let (syntax, column, form) = (self.syntax, cell.column, Form::of(cell.column));
        let damaged = |problem| cell.damaged(problem);
        if cell.is_null() {
            sink.text(if syntax == Syntax::Json { "null" } else { "NULL" });
            return Ok(());
        }
        if cell.length()? > LONGEST_WHOLE {
            return self.write_long(sink, cell, form);
        }
        let (stored, labels);
        stored = cell.whole(&mut self.scratch)?;
        let bytes = match form {
            Form::Number | Form::Quoted => {
                // A reader of JSON would round a long decimal number.
                let is_exact = syntax == Syntax::Json && matches!(column.kind, ColumnType::Decimal { .. });
                let quote = if form == Form::Quoted || is_exact { "\"" } else { "" };
                sink.text(quote);
                value::write_plain(&mut sink.bytes, column, stored).map_err(damaged)?;
                sink.text(quote);
                return Ok(());
            }
            Form::Listed => {
                labels = value::labels(column, stored).map_err(damaged)?;
                &labels
            }
            Form::Text | Form::Bytes => value::string(column, stored),
        };
        self.text.clear();
        if form != Form::Bytes && column.collation.convert(bytes, &mut self.text) == bytes.len() {
            syntax.write_string(&mut sink.bytes, &self.text);
        } else {
            let [before, after] = syntax.around_digits(form);
            sink.text(before);
            write_digits(&mut sink.bytes, bytes);
            sink.text(after);
        }
        Ok(())
    }

    /// Text is read twice, since only its end shows whether all of it can be converted.
    fn write_long(&mut self, sink: &mut Sink<'_>, cell: Cell<'_>, form: Form) -> Result<()> {
        let syntax = self.syntax;
        if form == Form::Text && convert(cell, &mut |_| Ok(()))? {
            sink.text("\"");
            convert(cell, &mut |text| {
                syntax.write_escaped(&mut sink.bytes, text);
                sink.relieve()
            })?;
            sink.text("\"");
            return Ok(());
        }
        let [before, after] = syntax.around_digits(form);
        sink.text(before);
        cell.each_piece(&mut |piece| {
            write_digits(&mut sink.bytes, piece);
            sink.relieve().map(|()| true)
        })?;
        sink.text(after);
        Ok(())
    }
}

/// Hands `visit` a long text in pieces. Returns whether Unicode has all of it.
fn convert(cell: Cell<'_>, visit: &mut dyn FnMut(&str) -> Result<()>) -> Result<bool> {
    // A character may lie on two pages.
    let (mut pending, mut text) = (Vec::new(), String::new());
    cell.each_piece(&mut |piece| {
        pending.extend_from_slice(piece);
        text.clear();
        let length = cell.column.collation.convert(&pending, &mut text);
        pending.drain(..length);
        visit(&text)?;
        Ok(pending.len() < WIDEST)
    })?;
    Ok(pending.is_empty())
}
