//! Picking out of the log what happens to undo pages. This runs on all threads.
//!
//! | The server | What it logs for an undo page |
//! |---|---|
//! | begins a transaction | Sets where the latest log starts and the first free byte alike, and writes the id |
//! | changes a row | Appends an undo record |
//! | fills a page | Creates another, and links it to its neighbours in the same mini-transaction |
//! | undoes a statement, or all | Lowers the first free byte, and frees pages that become empty |
//! | prepares or ends | Writes the state, and for a commit the commit number |
//!
//! A write leaves out the leading bytes that do not change, so a field is known by where the write ends.

use std::ops::Range;

use recover_btree::Value;
use recover_format::page::{UndoPage, UndoState};
use recover_format::{Lsn, Malformed, PageId, SpaceId, TableId, TrxId};
use recover_log::{Change, Changes, Item, MiniTransaction, RunKind};
use recover_trx::record::{Kind, UndoRecord};

use super::dictionary::{DictionaryChange, read_dictionary_change};

/// Offsets in an [`UndoPage`].
const LATEST_LOG_START: usize = 40;
const FIRST_FREE_END: usize = 44;
const STATE_END: usize = 58;
/// Offsets in an undo log's header.
const TRX_ID_END: usize = 8;
pub(super) const COMMIT_NUMBER_END: usize = 16;
/// A header always has room for an XID (`TRX_UNDO_LOG_XA_HDR_SIZE`).
pub(super) const HEADER_SIZE_WITH_XID: usize = 186;

/// The header of one transaction's undo log.
#[derive(Clone, Copy)]
pub(super) struct LogHeader {
    pub id: TrxId,
    /// On the log's first page.
    pub offset: usize,
}

/// What counts of an undo record.
pub(super) struct RecordSummary {
    pub table: TableId,
    pub kind: Kind,
    /// The bytes that it takes on its page.
    pub size: u16,
    pub dictionary: Option<Box<DictionaryChange>>,
}

/// A new value of a page's first free byte.
#[derive(Clone, Copy)]
pub(super) enum FirstFree {
    Whole(u16),
    /// The high byte stays.
    LowByte(u8),
}

pub(super) enum What {
    Begin(LogHeader),
    /// The page joins the undo log that one of these pages is in.
    Extend {
        neighbours: Vec<PageId>,
    },
    Record(RecordSummary),
    /// The records from there on are undone.
    Truncate(FirstFree),
    Free,
    /// With the ends of all writes to the page: one is that of the commit number, if there is any.
    State {
        state: UndoState,
        write_ends: Vec<usize>,
    },
}

pub(super) struct Event {
    pub page: PageId,
    /// Of its mini-transaction.
    pub lsn: Range<Lsn>,
    pub what: What,
}

/// The events of one chunk of the log, in order.
#[derive(Default)]
pub(super) struct Events(pub Vec<Event>);

impl Events {
    pub(super) fn add(
        &mut self,
        mini_transaction: &MiniTransaction<'_>,
        undo_spaces: &[SpaceId],
    ) -> Result<(), Malformed> {
        let first = self.0.len();
        let changes = UndoChanges { mini_transaction, undo_spaces };
        let lsn = mini_transaction.start..mini_transaction.end;
        for run in changes.runs() {
            if run.kind == RunKind::Free {
                self.0.push(Event { page: run.page, lsn: lsn.clone(), what: What::Free });
            }
            for change in Changes::new(run.records) {
                if let Some(what) = changes.interpret(run.page, change?)? {
                    self.0.push(Event { page: run.page, lsn: lsn.clone(), what });
                }
            }
        }
        // Setting a new log up writes some of the same fields.
        if self.0[first..].iter().any(|event| matches!(event.what, What::Begin(_))) {
            let mut added = self.0.split_off(first);
            added.retain(|event| matches!(event.what, What::Begin(_) | What::Record(_)));
            self.0.append(&mut added);
        }
        Ok(())
    }
}

/// What one mini-transaction does in the tablespaces that can hold undo pages.
struct UndoChanges<'m, 'a> {
    mini_transaction: &'m MiniTransaction<'a>,
    undo_spaces: &'m [SpaceId],
}

/// Consecutive records for one page.
struct PageRun<'a> {
    page: PageId,
    kind: RunKind,
    records: &'a [u8],
}

struct Write<'a> {
    end: usize,
    bytes: &'a [u8],
}

impl UndoChanges<'_, '_> {
    fn runs(&self) -> impl Iterator<Item = PageRun<'_>> {
        self.mini_transaction.items().filter_map(|item| match item {
            Ok(Item::Run { page, kind, records, .. }) if self.undo_spaces.contains(&page.space) => {
                Some(PageRun { page, kind, records })
            }
            _ => None,
        })
    }

    fn writes(&self, page: PageId) -> impl Iterator<Item = Write<'_>> {
        let changes =
            self.runs().filter(move |run| run.page == page).flat_map(|run| Changes::new(run.records));
        changes.filter_map(|change| match change {
            Ok(Change::Write { offset, bytes }) => Some(Write { end: offset + bytes.len(), bytes }),
            _ => None,
        })
    }

    fn interpret(&self, page: PageId, change: Change<'_>) -> Result<Option<What>, Malformed> {
        Ok(match change {
            Change::CreateUndoPage => {
                Some(What::Extend { neighbours: self.runs().map(|run| run.page).collect() })
            }
            Change::AppendUndo(bytes) => Some(What::Record(summarise(bytes)?)),
            Change::Fill { offset: LATEST_LOG_START, length: 4, pattern: &[high, low] } => {
                self.new_header(page, u16::from_be_bytes([high, low])).map(What::Begin)
            }
            Change::Write { offset, bytes } => match (offset + bytes.len(), bytes) {
                (FIRST_FREE_END, &[low]) => Some(What::Truncate(FirstFree::LowByte(low))),
                (FIRST_FREE_END, &[high, low]) => {
                    Some(What::Truncate(FirstFree::Whole(u16::from_be_bytes([high, low]))))
                }
                (STATE_END, [_] | [_, _]) => Some(What::State {
                    state: UndoState(number(bytes) as u16),
                    write_ends: self.writes(page).map(|write| write.end).collect(),
                }),
                _ => None,
            },
            _ => None,
        })
    }

    /// The header of the log whose records will start at `first_record`.
    fn new_header(&self, page: PageId, first_record: u16) -> Option<LogHeader> {
        let offset = usize::from(first_record).saturating_sub(HEADER_SIZE_WITH_XID);
        if offset < UndoPage::<()>::FIRST_LOG {
            return None;
        }
        // The bytes of the id that the write leaves out were zeros.
        let write = self.writes(page).find(|write| write.end == offset + TRX_ID_END)?;
        Some(LogHeader { id: TrxId(number(write.bytes)), offset })
    }
}

fn number(bytes: &[u8]) -> u64 {
    Value::Inline(bytes).integer()
}

fn summarise(bytes: &[u8]) -> Result<RecordSummary, Malformed> {
    let record = UndoRecord::parse(bytes)?;
    Ok(RecordSummary {
        table: record.table,
        kind: record.kind,
        size: (bytes.len() + UndoRecord::FRAME_SIZE) as u16,
        dictionary: read_dictionary_change(record)?.map(Box::new),
    })
}
