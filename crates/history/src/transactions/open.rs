//! A transaction whose end is yet to come: its undo pages, and the records that still stand.

use std::collections::BTreeMap;
use std::ops::Range;

use recover_format::{Lsn, PageId, TableId, TrxId};
use recover_trx::record::Kind;

use super::dictionary::DictionaryChange;
use super::events::{FirstFree, LogHeader, RecordSummary};
use super::logged::{LoggedTransaction, Outcome, RowCounts};

/// Where the log shows a transaction begin.
#[derive(Clone, Copy)]
pub(super) struct Beginning {
    pub header: LogHeader,
    pub lsn: Lsn,
}

/// One of a transaction's undo pages.
struct PageUse {
    id: PageId,
    /// Its first free byte, unless the log does not say.
    free: Option<u16>,
    /// How many of the transaction's records precede it.
    first_record: usize,
}

/// The records of one kind for one table.
struct Class {
    table: TableId,
    kind: Kind,
    /// How many there have been, undone or not.
    count: u64,
}

/// A record that has not been undone. There is one for each changed row, so it is small.
struct Standing {
    /// A position in [`Open::classes`].
    class: u32,
    size: u16,
}

#[derive(Default)]
pub(super) struct Open {
    /// `None` if it began before the log.
    pub beginning: Option<Beginning>,
    pub is_prepared: bool,
    pages: Vec<PageUse>,
    records: Vec<Standing>,
    classes: Vec<Class>,
    /// By the position of each one's record.
    dictionary: BTreeMap<usize, DictionaryChange>,
}

impl Open {
    pub(super) fn pages(&self) -> impl Iterator<Item = PageId> {
        self.pages.iter().map(|page| page.id)
    }

    pub(super) fn has_records(&self) -> bool {
        !self.records.is_empty()
    }

    pub(super) fn add_page(&mut self, id: PageId, free: Option<u16>) {
        self.pages.push(PageUse { id, free, first_record: self.records.len() });
    }

    pub(super) fn add_record(&mut self, RecordSummary { table, kind, size, dictionary }: RecordSummary) {
        let known = self.classes.iter().rposition(|class| class.table == table && class.kind == kind);
        let class = known.unwrap_or_else(|| {
            self.classes.push(Class { table, kind, count: 0 });
            self.classes.len() - 1
        });
        self.classes[class].count += 1;
        if let Some(change) = dictionary {
            self.dictionary.insert(self.records.len(), *change);
        }
        self.records.push(Standing { class: class as u32, size });
        if let Some(PageUse { free: Some(free), .. }) = self.pages.last_mut() {
            *free = free.saturating_add(size);
        }
    }

    /// Undoes the records from `first_free` on. Rollback works backwards, so only the last page counts.
    pub(super) fn cut_page(&mut self, id: PageId, first_free: FirstFree) {
        let Some(PageUse { id: last, free: Some(free), first_record }) = self.pages.last_mut() else {
            return;
        };
        if *last != id {
            return;
        }
        let offset = match first_free {
            FirstFree::Whole(offset) => offset,
            FirstFree::LowByte(low) => *free & 0xFF00 | u16::from(low),
        };
        let mut count = self.records.len();
        while *free > offset && count > *first_record {
            count -= 1;
            *free = free.saturating_sub(self.records[count].size);
        }
        *free = offset;
        self.keep_records(count);
    }

    /// Undoes all the records of a page, if it is the last.
    pub(super) fn free_page(&mut self, id: PageId) {
        if let Some(freed) = self.pages.pop_if(|last| last.id == id) {
            self.keep_records(freed.first_record);
        }
    }

    fn keep_records(&mut self, count: usize) {
        self.records.truncate(count);
        self.dictionary.retain(|position, _| *position < count);
    }

    pub(super) fn finish(
        mut self,
        id: Option<TrxId>,
        ending: Option<Range<Lsn>>,
        outcome: Outcome,
    ) -> LoggedTransaction {
        // Of a transaction that was rolled back, what it had done is of interest; of others, what stands.
        if outcome != Outcome::RolledBack {
            for class in &mut self.classes {
                class.count = 0;
            }
            for record in &self.records {
                self.classes[record.class as usize].count += 1;
            }
        }
        let mut tables = BTreeMap::<_, RowCounts>::new();
        for Class { table, kind, count } in self.classes.into_iter().filter(|class| class.count > 0) {
            match kind {
                Kind::Insert | Kind::UpdateDeleted => tables.entry(table).or_default().inserted += count,
                Kind::Update => tables.entry(table).or_default().updated += count,
                Kind::DeleteMark => tables.entry(table).or_default().deleted += count,
                Kind::Empty => tables.entry(table).or_default().bulk_load = true,
                Kind::RenameTable | Kind::InsertMetadata => {}
            }
        }
        let first_lsn = self.beginning.map(|beginning| beginning.lsn);
        let dictionary = self.dictionary.into_values().collect();
        LoggedTransaction { id, first_lsn, ending, outcome, tables, dictionary }
    }
}
