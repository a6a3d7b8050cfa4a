//! Whether a secondary index holds exactly the entries that the rows call for.
//!
//! Both sides add up hashes of their unmarked entries, which needs neither order nor memory. While a
//! transaction is active, the entries of the row that it is changing can lag. The sums are then split
//! by primary key, so that such a row hides only its own small part of the index.

use std::hash::{DefaultHasher, Hash, Hasher};

use parking_lot::Mutex;
use recover_btree::{DELETE_MARK, FieldType, Node, Order, Record, RecordLayout, Result, Span, Tree, Value};
use recover_buffer_pool::BufferPool;
use recover_dictionary::{Index, Source};
use recover_format::{Malformed, ensure};
use recover_trx::audit::RowEntries;

use crate::blob::Holder;

const PARTS: usize = 1024;
/// A change of the primary key has two rows under way, on each of the 16 levels of a cascade.
const LAGGING_ROWS_PER_TRANSACTION: usize = 32;

#[derive(Clone, Copy, Default)]
struct Part {
    /// The rows' hashes less the entries'.
    balance: u64,
    has_active_row: bool,
}

/// What one leaf adds to a [`Comparison`].
#[derive(Default)]
pub(crate) struct Tally {
    /// For each record: which part it falls into, and what it adds to that.
    parts: Vec<(usize, Part)>,
    count: u64,
    spans: Vec<Span>,
    key: Vec<u8>,
}

#[derive(Default)]
struct Totals {
    parts: Vec<Part>,
    rows: u64,
    entries: u64,
}

pub(crate) enum Outcome {
    Equal,
    /// They differ only in so many parts, each of which has a row of an active transaction.
    Lagging(usize),
    Different {
        rows: u64,
        entries: u64,
    },
}

pub(crate) struct Comparison<'a> {
    index: &'a Index,
    clustered: &'a RecordLayout,
    /// The index without its virtual columns, and where the remaining fields are in the real one.
    stored: Index,
    stored_positions: Vec<usize>,
    /// Where each field of the primary key is in an entry. A prefix is absent if its whole column is there.
    key_positions: Vec<Option<usize>>,
    active_transactions: usize,
    totals: Mutex<Totals>,
}

impl<'a> Comparison<'a> {
    pub(crate) fn new(index: &'a Index, clustered: &'a RecordLayout, active_transactions: usize) -> Self {
        let fields = &index.fields;
        let layout = &index.tree.layout;
        let stored_positions: Vec<_> =
            (0..fields.len()).filter(|at| matches!(fields[*at].source, Source::Stored(_))).collect();
        // Only bytes are compared, so no collation is needed.
        let types = stored_positions
            .iter()
            .map(|at| FieldType { order: Order::Opaque, ..layout.fields[*at] })
            .collect();
        let layout = RecordLayout::new(layout.format, types, stored_positions.len());
        let mut stored = Index { tree: Tree { layout, ..index.tree.clone() }, ..index.clone() };
        stored.fields = stored_positions.iter().map(|at| fields[*at]).collect();
        let key_positions = (0..clustered.key_fields)
            .map(|key| {
                fields.iter().rposition(|field| field.source == Source::Stored(key) && field.prefix.is_none())
            })
            .collect();
        let parts = vec![Part::default(); if active_transactions > 0 { PARTS } else { 1 }];
        let totals = Mutex::new(Totals { parts, ..Totals::default() });
        Self { index, clustered, stored, stored_positions, key_positions, active_transactions, totals }
    }

    pub(crate) fn has_virtual_columns(&self) -> bool {
        self.stored.fields.len() < self.index.fields.len()
    }

    /// `value` gets the position of a key field in the row and in the entry.
    fn part<'v>(&self, key: &mut Vec<u8>, value: impl Fn(usize, usize) -> Value<'v>) -> usize {
        if self.active_transactions == 0 {
            return 0;
        }
        key.clear();
        // By collation, because the entry may lag in the spelling of the key too.
        let positions = self.key_positions.iter().enumerate();
        self.clustered
            .append_key(positions.map(|(row, entry)| entry.map_or(Value::Null, |at| value(row, at))), key);
        (hash([Value::Inline(key)]) % PARTS as u64) as usize
    }

    pub(crate) fn tally_row(
        &self,
        pool: &BufferPool<'_>,
        entries: &mut RowEntries,
        holder: Holder,
        tally: &mut Tally,
    ) -> Result<()> {
        let row = &*entries.row();
        let part = self.part(&mut tally.key, |position, _| row.get(position));
        let mut balance = 0;
        if !row.is_delete_marked() {
            tally.count += 1;
            if let Some(record) = entries.entry(pool, &self.stored)? {
                let split = self.stored.tree.layout.split(record, &mut tally.spans);
                split.map_err(|problem| pool.damaged(self.index.tree.root, problem))?;
                balance = hash(tally.spans.iter().map(|span| span.value(record.data())));
            }
        }
        tally.parts.push((part, Part { balance, has_active_row: holder == Holder::ActiveRow }));
        Ok(())
    }

    pub(crate) fn add_rows(&self, tally: &Tally) {
        self.add(tally).rows += tally.count;
    }

    pub(crate) fn add_entries(&self, leaf: &Node) -> Result<(), Malformed> {
        let mut tally = Tally::default();
        for record in leaf.records() {
            self.tally_entry(record, &mut tally)?;
        }
        self.add(&tally).entries += tally.count;
        Ok(())
    }

    fn tally_entry(&self, record: Record<'_>, tally: &mut Tally) -> Result<(), Malformed> {
        let layout = &self.index.tree.layout;
        layout.split(record, &mut tally.spans)?;
        ensure(tally.spans.len() == self.index.fields.len(), "an entry has the wrong number of fields")?;
        if layout.info_bits(record) & DELETE_MARK == 0 {
            let value = |position: usize| tally.spans[position].value(record.data());
            let part = self.part(&mut tally.key, |_, position| value(position));
            let balance = hash(self.stored_positions.iter().copied().map(value)).wrapping_neg();
            tally.parts.push((part, Part { balance, has_active_row: false }));
            tally.count += 1;
        }
        Ok(())
    }

    fn add(&self, tally: &Tally) -> parking_lot::MutexGuard<'_, Totals> {
        let mut totals = self.totals.lock();
        for (position, part) in &tally.parts {
            let total = &mut totals.parts[*position];
            total.balance = total.balance.wrapping_add(part.balance);
            total.has_active_row |= part.has_active_row;
        }
        totals
    }

    pub(crate) fn outcome(&self) -> Outcome {
        let totals = self.totals.lock();
        let differing = || totals.parts.iter().filter(|part| part.balance != 0);
        let count = differing().count();
        let most = LAGGING_ROWS_PER_TRANSACTION * self.active_transactions;
        let surplus = totals.rows.abs_diff(totals.entries);
        if count == 0 {
            Outcome::Equal
        } else if count <= most && surplus <= most as u64 && differing().all(|part| part.has_active_row) {
            Outcome::Lagging(count)
        } else {
            Outcome::Different { rows: totals.rows, entries: totals.entries }
        }
    }
}

fn hash<'v>(values: impl IntoIterator<Item = Value<'v>>) -> u64 {
    let mut hasher = DefaultHasher::new();
    for value in values {
        (std::mem::discriminant(&value), value.bytes()).hash(&mut hasher);
    }
    hasher.finish()
}
