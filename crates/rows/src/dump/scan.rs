//! The rows of one tree, formatted on all threads and written in order.
//!
//! Leaves go to the threads in *chunks*, and chunks in *waves*. One wave is written while the next is formatted. A
//! thread leaves the rest of its chunk to the writer once it meets a long row or has collected enough, so that memory
//! does not depend on the size of values.

use std::cell::RefCell;

use rayon::prelude::*;
use recover_btree::{Coverage, Row};
use recover_format::PageId;
use recover_report::Problem;
use recover_schema::value::{Form, write_literal};
use recover_trx::versions::{Trail, Versions};

use super::source::Uncommitted;
use crate::cell::RowView;
use crate::error::{Error, Result};
use crate::format::RowWriter;
use crate::leaves::{Leaf, Leaves, load_row};
use crate::sink::Sink;
use crate::table::{Part, Table};

const LEAVES_IN_CHUNK: usize = 24;
const CHUNKS_FOR_THREAD: usize = 8;
/// A thread stops collecting at so many bytes. With its last row it may have a few times as many.
const MOST_COLLECTED: usize = 2 << 20;
const MEMORY_FOR_CHUNK: usize = 8 * MOST_COLLECTED;
/// So many causes of a loss are listed for one table.
const MOST_CAUSES: usize = 5;

/// The leaves that are yet to be written, and the first record of the first.
struct Rest(Vec<Leaf>, usize);

struct Chunk {
    text: Vec<u8>,
    rows: u64,
    rest: Rest,
}

pub(super) struct Scan<'a> {
    table: &'a Table<'a>,
    part: &'a Part<'a>,
    writer: &'a RowWriter,
    uncommitted: Option<Uncommitted<'a>>,
    /// The columns whose values may lie outside their record.
    growing: Vec<usize>,
    chunks_in_wave: usize,
}

impl<'a> Scan<'a> {
    pub(super) fn new(
        table: &'a Table<'a>,
        part: &'a Part<'a>,
        writer: &'a RowWriter,
        uncommitted: Option<Uncommitted<'a>>,
        memory: usize,
    ) -> Self {
        let layout = &part.innodb.clustered.layout;
        let mut growing = table.stored_columns();
        growing.retain(|position| {
            table.column(*position).is_compressed
                || part.fields[*position].is_some_and(|field| layout.fields[field].is_long)
        });
        let chunks_in_wave =
            (memory / MEMORY_FOR_CHUNK).clamp(1, CHUNKS_FOR_THREAD * rayon::current_num_threads());
        Self { table, part, writer, uncommitted, growing, chunks_in_wave }
    }

    /// Returns how many rows it has written.
    pub(super) fn write(&self, sink: &mut Sink<'_>) -> Result<u64> {
        let (mut leaves, mut ready, mut rows) = (Leaves::new(self.part)?, Vec::new(), 0);
        loop {
            let wave = leaves.take(self.chunks_in_wave * LEAVES_IN_CHUNK)?;
            let collect = || {
                wave.par_chunks(LEAVES_IN_CHUNK)
                    .map(|leaves| self.collect(leaves))
                    .collect::<Result<Vec<_>>>()
            };
            let (written, collected) = rayon::join(|| self.write_chunks(sink, ready), collect);
            rows += written?;
            ready = collected?;
            if ready.is_empty() {
                return Ok(rows);
            }
        }
    }

    fn collect(&self, leaves: &[Leaf]) -> Result<Chunk> {
        let (mut sink, mut rest) = (Sink::default(), Rest(leaves.to_vec(), 0));
        let rows = self.write_rest(&mut sink, &mut rest)?;
        Ok(Chunk { text: sink.bytes, rows, rest })
    }

    fn write_chunks(&self, sink: &mut Sink<'_>, chunks: Vec<Chunk>) -> Result<u64> {
        let mut rows = 0;
        for mut chunk in chunks {
            sink.append(&chunk.text)?;
            rows += chunk.rows + self.write_rest(sink, &mut chunk.rest)?;
        }
        Ok(rows)
    }

    /// Goes as far as `sink` allows, and takes that off `rest`.
    fn write_rest(&self, sink: &mut Sink<'_>, Rest(leaves, position): &mut Rest) -> Result<u64> {
        let (mut writer, mut row, mut rows) = (self.writer.clone(), Row::default(), 0);
        'leaves: while let Some(leaf) = leaves.first() {
            let node = leaf.read(self.part)?;
            while *position < node.len() {
                if load_row(self.part, &node, *position, &mut row)?
                    && self.make_committed(node.id, &mut row)?
                {
                    let view = RowView { table: self.table, part: self.part, leaf: node.id, row: &row };
                    let is_long = view.is_long(&self.growing)?;
                    if sink.only_collects() && (is_long || sink.bytes.len() > MOST_COLLECTED) {
                        break 'leaves;
                    }
                    rows += u64::from(writer.write(sink, view, is_long)?);
                }
                *position += 1;
            }
            leaves.remove(0);
            *position = 0;
        }
        writer.finish(sink);
        Ok(rows)
    }

    /// Turns `row` into its committed version. Returns false if it has none.
    fn make_committed(&self, leaf: PageId, row: &mut Row) -> Result<bool> {
        let writers = self.uncommitted.map_or(&[][..], |uncommitted| uncommitted.writers);
        let writer = writers.iter().find(|writer| writer.was_empty || writer.id == row.trx_id());
        let (Some(writer), Some(Uncommitted { state, .. })) = (writer, self.uncommitted) else {
            return Ok(!row.is_delete_marked());
        };
        let trail =
            Trail { table: &self.part.innodb, holder: leaf, writer: writer.id, was_empty: writer.was_empty };
        Versions::new(state.pages.pool, &state.system).unwind(&trail, row, |_| Ok(()))
    }

    /// Writes the rows that can be reached and read whole, on one thread, and notes what is lost.
    pub(super) fn salvage(&self, sink: &mut Sink<'_>, problems: &mut Vec<Problem>) -> Result<u64> {
        let tree = &self.part.innodb.clustered;
        let (mut writer, mut row) = (self.writer.clone(), Row::default());
        let (mut rows, mut lost, mut failure) = (0, 0, Ok(()));
        let causes = RefCell::new(Vec::new());
        let note = |cause: String| {
            if causes.borrow().len() < MOST_CAUSES {
                causes.borrow_mut().push(cause);
            }
        };
        let on_bad_page = |bad: recover_btree::BadPage| {
            note(bad.error.to_string());
            Ok(())
        };
        let coverage = tree.scan_past_damage(self.part.source(), on_bad_page, |record| {
            row.load(&tree.layout, record)?;
            // That scan does not tell which leaf a record is on.
            let is_present = self.make_committed(tree.root, &mut row);
            let view = RowView { table: self.table, part: self.part, leaf: tree.root, row: &row };
            match is_present
                .and_then(|is_present| if is_present { self.rehearse(view).map(Some) } else { Ok(None) })
            {
                Ok(Some(is_long)) if failure.is_ok() => {
                    failure =
                        writer.write(sink, view, is_long).map(|is_written| rows += u64::from(is_written));
                }
                Ok(_) => {}
                Err(error) => {
                    lost += 1;
                    note(error.to_string());
                }
            }
            Ok(())
        })?;
        failure?;
        writer.finish(sink);
        if coverage == Coverage::Partial || lost > 0 {
            let pages = if coverage == Coverage::Partial { "the rows on some pages, and " } else { "" };
            let problem =
                format!("{pages}{lost} rows with an unreadable value are lost: {}", causes.take().join("; "));
            if let Error::Table(problem) =
                Error::of_table(&self.part.innodb.name, "ibd", problem, "Take them from a backup")
            {
                problems.push(*problem);
            }
        }
        Ok(rows)
    }

    /// Reads all values of a row, since what has been written cannot be taken back. Returns whether it is long.
    fn rehearse(&self, view: RowView<'_>) -> Result<bool> {
        let mut text = Vec::new();
        for cell in self.table.stored_columns().into_iter().map(|position| view.cell(position)) {
            if matches!(Form::of(cell.column), Form::Text | Form::Bytes) {
                cell.each_piece(&mut |_| Ok(true))?;
            } else if !cell.is_null() {
                write_literal(&mut text, cell.column, cell.value.bytes())
                    .map_err(|problem| cell.damaged(problem))?;
            }
        }
        view.is_long(&self.growing)
    }
}
