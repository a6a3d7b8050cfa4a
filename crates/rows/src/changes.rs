//! The changes of one open transaction, in the order in which it made them or in the reverse.
//!
//! Its rows are found by their `DB_TRX_ID`, and each is followed back through the undo log. That gives both sides of
//! every change, which are then sorted by their undo numbers:
//!
//! ```text
//! key       | undo number: 8 | hit: 6 | record: 2 |          the last two tell the rows of a bulk load apart
//! payload   | hit: 4 | page: 4 | is first | is last | before | after |
//! a side    | length: 4, or 0 for none | origin: 4 | record |
//! ```

use rayon::prelude::*;
use recover_btree::{Record, RecordLayout, Row};
use recover_format::{Malformed, PageNumber, Reader, TrxId};
use recover_sort::{Item, Sorter};
use recover_trx::versions::{RowChange, Trail, Versions};

use crate::cell::RowView;
use crate::error::{Error, Result};
use crate::leaves::{Leaf, Leaves, load_row};
use crate::state::{State, Writer};
use crate::table::{Part, Table};

/// So many leaves are searched at a time.
const LEAVES_TOGETHER: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    OldestFirst,
    NewestFirst,
}

/// One change to one row. A side is `None` where the row is absent.
#[derive(Clone, Copy)]
pub(crate) struct Change<'a> {
    /// A position in [`Changes::tables`].
    pub table: usize,
    pub before: Option<RowView<'a>>,
    pub after: Option<RowView<'a>>,
    /// Whether the transaction found the row as `before`, and whether it left it as `after`.
    pub is_first: bool,
    pub is_last: bool,
}

/// A leaf with rows of the transaction.
struct Hit {
    table: usize,
    part: usize,
    leaf: Leaf,
    writer: Writer,
}

pub(crate) struct Changes<'a> {
    state: &'a State<'a>,
    pub tables: Vec<Table<'a>>,
    hits: Vec<Hit>,
}

impl<'a> Changes<'a> {
    /// In the tables with these `names`.
    pub(crate) fn find(state: &'a State<'a>, id: TrxId, names: &[String]) -> Result<Self> {
        let writers = state.writers(|other| other == id)?;
        let tables = names.iter().map(|name| state.table(name)).collect::<Result<Vec<_>>>()?;
        let mut hits = Vec::new();
        for (table_number, table) in tables.iter().enumerate() {
            for (part_number, part) in table.parts.iter().enumerate() {
                for writer in writers.get(&part.innodb.id).into_iter().flatten() {
                    for leaf in find_leaves(part, *writer)? {
                        hits.push(Hit { table: table_number, part: part_number, leaf, writer: *writer });
                    }
                }
            }
        }
        Ok(Self { state, tables, hits })
    }

    /// Hands `visit` those for which `is_wanted` holds.
    pub(crate) fn each(
        &self,
        order: Order,
        is_wanted: fn(&RowChange<'_>) -> bool,
        mut visit: impl FnMut(Change<'_>) -> Result<()>,
    ) -> Result<()> {
        let place = self.state.spill_place();
        let sorter = Sorter::new(&place, self.state.settings.budget.sorting);
        (0..self.hits.len())
            .into_par_iter()
            .try_for_each(|hit| self.collect(hit, order, is_wanted, &sorter))?;
        let mut rows = [Row::default(), Row::default()];
        sorter.drain(|slice| {
            for position in 0..slice.len() {
                visit(self.decode(slice.payload(position), &mut rows)?)?;
            }
            Ok(())
        })
    }

    fn collect(
        &self,
        number: usize,
        order: Order,
        is_wanted: fn(&RowChange<'_>) -> bool,
        sorter: &Sorter<'_>,
    ) -> Result<()> {
        let Hit { table, part, leaf, writer } = self.hits[number];
        let part = &self.tables[table].parts[part];
        let (node, layout) = (leaf.read(part)?, &part.innodb.clustered.layout);
        let trail =
            Trail { table: &part.innodb, holder: node.id, writer: writer.id, was_empty: writer.was_empty };
        let mut versions = Versions::new(self.state.pages.pool, &self.state.system);
        let (mut out, mut row, mut payload) = (sorter.writer(), Row::default(), Vec::new());
        for position in 0..node.len() {
            if !load_row(part, &node, position, &mut row)? {
                continue;
            }
            versions.unwind(&trail, &mut row, |change| -> Result<()> {
                if !is_wanted(&change) {
                    return Ok(());
                }
                let key = u128::from(change.number) << 64 | (number as u128) << 16 | position as u128;
                let key = if order == Order::NewestFirst { !key } else { key };
                payload.clear();
                payload
                    .extend((number as u32).to_be_bytes().into_iter().chain(node.id.number.0.to_be_bytes()));
                payload.extend([u8::from(change.is_first), u8::from(change.is_last)]);
                for side in [change.before, change.after] {
                    encode_side(&mut payload, layout, side)
                        .map_err(|problem| part.source().damage(node.id, &problem))?;
                }
                Ok(out.push(Item { key: &key.to_be_bytes(), is_preferred: false, payload: &payload })?)
            })?;
        }
        Ok(())
    }

    fn decode<'r>(&'r self, payload: &[u8], rows: &'r mut [Row; 2]) -> Result<Change<'r>> {
        let mut decode = || -> Result<_, Malformed> {
            let mut reader = Reader::new(payload);
            let hit = self.hits.get(reader.fixed::<u32>()? as usize).ok_or(Malformed("it names no leaf"))?;
            let part = &self.tables[hit.table].parts[hit.part];
            let leaf = part.innodb.clustered.root.space.page(PageNumber(reader.fixed()?));
            let ends = [reader.fixed::<u8>()? == 1, reader.fixed::<u8>()? == 1];
            let layout = &part.innodb.clustered.layout;
            let sides = [
                decode_side(&mut reader, layout, &mut rows[0])?,
                decode_side(&mut reader, layout, &mut rows[1])?,
            ];
            Ok((hit.table, part, leaf, ends, sides))
        };
        let (table, part, leaf, [is_first, is_last], sides) = decode().map_err(|problem| {
            Error::Unsupported(format!(
                "a change in a temporary file is damaged: {problem}. Try another --temp-dir"
            ))
        })?;
        let view = |side: usize| {
            if sides[side] {
                Some(RowView { table: &self.tables[table], part, leaf, row: &rows[side] })
            } else {
                None
            }
        };
        Ok(Change { table, before: view(0), after: view(1), is_first, is_last })
    }
}

fn find_leaves(part: &Part<'_>, writer: Writer) -> Result<Vec<Leaf>> {
    let layout = &part.innodb.clustered.layout;
    let has_own_row = |leaf: &Leaf| -> Result<bool> {
        let node = leaf.read(part)?;
        for record in node.records() {
            let id = layout.trx_id(record).map_err(|problem| part.source().damage(node.id, &problem))?;
            if id == writer.id || writer.was_empty {
                return Ok(true);
            }
        }
        Ok(false)
    };
    let (mut leaves, mut found) = (Leaves::new(part)?, Vec::new());
    loop {
        let some = leaves.take(LEAVES_TOGETHER)?;
        if some.is_empty() {
            return Ok(found);
        }
        let answers = some.par_iter().map(has_own_row).collect::<Result<Vec<_>>>()?;
        found.extend(some.iter().zip(answers).filter(|(_, is_hit)| *is_hit).map(|(leaf, _)| *leaf));
    }
}

fn encode_side(out: &mut Vec<u8>, layout: &RecordLayout, side: Option<&Row>) -> Result<(), Malformed> {
    let mut record = Vec::new();
    let origin = side.map_or(Ok(0), |row| row.encode(layout, &mut record))?;
    out.extend((record.len() as u32).to_be_bytes().into_iter().chain((origin as u32).to_be_bytes()));
    out.extend(record);
    Ok(())
}

/// Returns whether there is a row.
fn decode_side(reader: &mut Reader<'_>, layout: &RecordLayout, row: &mut Row) -> Result<bool, Malformed> {
    let (length, origin) = (reader.fixed::<u32>()? as usize, reader.fixed::<u32>()? as usize);
    if length > 0 {
        recover_format::ensure(
            (layout.format.header_size()..=length).contains(&origin),
            "a record has no header",
        )?;
        row.load(layout, Record { bytes: reader.bytes(length)?, origin })?;
    }
    Ok(length > 0)
}
