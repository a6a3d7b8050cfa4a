//! Picking out of the log what happens to undo pages. This runs on all threads.

use std::ops::Range;

use recover_dictionary::{SYS_COLUMNS, SYS_INDEXES, SYS_TABLES};
use recover_format::page::{UndoPage, UndoState};
use recover_format::{IndexId, Lsn, Malformed, PageId, Reader, SpaceId, TableId, TrxId};
use recover_log::{Change, Changes, Item, MiniTransaction, RunKind};
use recover_trx::record::{Field, Kind, Logged, Step, UndoRecord, Update, read_section};

use super::DictionaryChange;

/// Offsets in an undo page: of two fields that a new log header sets at once, of the end of the second, and
/// of the end of the state.
const LATEST_LOG_START: usize = 40;
const FIRST_FREE_END: usize = 44;
const STATE_END: usize = 58;
pub(super) const LOG_HEADER_SIZE: usize = 186;
/// Positions in a row of `SYS_TABLES`, and a bit of the second.
const TABLE_ID: usize = 3;
const TABLE_FLAGS: usize = 7;
const DISCARDED: u64 = 32;

pub(super) enum What {
    Begin {
        header: usize,
        id: TrxId,
    },
    /// The page joins the undo log that one of these pages is in.
    Extend {
        neighbours: Vec<PageId>,
    },
    Record {
        table: TableId,
        kind: Kind,
        size: u16,
        dictionary: Option<Box<DictionaryChange>>,
    },
    /// The records from this offset on are undone. If `is_partial`, only its low byte was logged.
    Truncate {
        offset: u16,
        is_partial: bool,
    },
    Free,
    /// With the ends of all writes to the page: one is that of the commit number, if there is any.
    State {
        state: UndoState,
        write_ends: Vec<usize>,
    },
}

pub(super) struct Event {
    pub page: PageId,
    pub lsn: Range<Lsn>,
    pub what: What,
}

#[derive(Default)]
pub(super) struct Events(pub Vec<Event>);

impl Events {
    pub(super) fn add(
        &mut self,
        mini_transaction: &MiniTransaction<'_>,
        undo_spaces: &[SpaceId],
    ) -> Result<(), Malformed> {
        let first = self.0.len();
        let runs = || {
            mini_transaction.items().filter_map(|item| match item {
                Ok(Item::Run { page, kind, records, .. }) if undo_spaces.contains(&page.space) => {
                    Some((page, kind, records))
                }
                _ => None,
            })
        };
        let writes = |wanted: PageId| {
            let changes = runs()
                .filter(move |(page, ..)| *page == wanted)
                .flat_map(|(.., records)| Changes::new(records));
            changes.filter_map(|change| {
                if let Ok(Change::Write { offset, bytes }) = change {
                    Some((offset + bytes.len(), bytes))
                } else {
                    None
                }
            })
        };
        for (page, kind, records) in runs() {
            let mut push =
                |what| self.0.push(Event { page, lsn: mini_transaction.start..mini_transaction.end, what });
            if kind == RunKind::Free {
                push(What::Free);
            }
            for change in Changes::new(records) {
                match change? {
                    Change::CreateUndoPage => {
                        push(What::Extend { neighbours: runs().map(|(page, ..)| page).collect() })
                    }
                    Change::AppendUndo(bytes) => push(read_record(bytes)?),
                    Change::Fill { offset: LATEST_LOG_START, length: 4, pattern: [high, low] } => {
                        let header =
                            usize::from(u16::from_be_bytes([*high, *low])).saturating_sub(LOG_HEADER_SIZE);
                        // Leading bytes that did not change are left out, and they were zeros.
                        let id = writes(page)
                            .find(|(end, _)| *end == header + 8 && header >= UndoPage::<()>::FIRST_LOG);
                        id.into_iter()
                            .for_each(|(_, bytes)| push(What::Begin { header, id: TrxId(number(bytes)) }));
                    }
                    Change::Write { offset, bytes: bytes @ ([_] | [_, _]) } => match offset + bytes.len() {
                        FIRST_FREE_END => push(What::Truncate {
                            offset: number(bytes) as u16,
                            is_partial: bytes.len() == 1,
                        }),
                        STATE_END => {
                            push(What::State {
                                state: UndoState(number(bytes) as u16),
                                write_ends: writes(page).map(|(end, _)| end).collect(),
                            });
                        }
                        _ => {}
                    },
                    _ => {}
                }
            }
        }
        // Setting a new log up writes some of the same fields.
        if self.0[first..].iter().any(|event| matches!(event.what, What::Begin { .. })) {
            let kept: Vec<_> = self
                .0
                .drain(first..)
                .filter(|event| matches!(event.what, What::Begin { .. } | What::Record { .. }))
                .collect();
            self.0.extend(kept);
        }
        Ok(())
    }
}

/// What a mini-transaction does to the dictionary, whether or not its transaction will commit.
pub fn find_dictionary_changes(
    mini_transaction: &MiniTransaction<'_>,
    mut visit: impl FnMut(DictionaryChange),
) {
    for item in mini_transaction.items().flatten() {
        // An undo record is the only change to its page.
        if let Item::Run { records, .. } = item
            && let Some(Ok(Change::AppendUndo(bytes))) = Changes::new(records).next()
            && let Ok(What::Record { dictionary: Some(change), .. }) = read_record(bytes)
        {
            visit(*change);
        }
    }
}

fn number(bytes: &[u8]) -> u64 {
    recover_btree::Value::Inline(bytes).integer()
}

fn read_record(bytes: &[u8]) -> Result<What, Malformed> {
    let record = UndoRecord::parse(bytes)?;
    let dictionary =
        if record.table.0 <= SYS_INDEXES.0 { read_dictionary_change(record)?.map(Box::new) } else { None };
    Ok(What::Record { table: record.table, kind: record.kind, size: (bytes.len() + 4) as u16, dictionary })
}

fn read_value<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Malformed> {
    Ok(if let Logged::Whole(value) = Logged::read(reader)? { value.bytes() } else { &[] })
}

fn read_dictionary_change(record: UndoRecord<'_>) -> Result<Option<DictionaryChange>, Malformed> {
    let mut keyed = record;
    keyed.old_version()?;
    let key = read_value(&mut keyed.body)?;
    let is_added = matches!(record.kind, Kind::Insert | Kind::UpdateDeleted);
    Ok(Some(match record.table {
        SYS_COLUMNS => DictionaryChange::Column { table: TableId(number(key)), is_added },
        SYS_INDEXES => {
            let index = IndexId(number(read_value(&mut keyed.body)?));
            DictionaryChange::Index { table: TableId(number(key)), index, is_added }
        }
        SYS_TABLES if is_added => DictionaryChange::Named(key.to_vec()),
        SYS_TABLES if record.kind == Kind::DeleteMark => {
            let (mut section, mut id) = (read_section(&mut keyed.body)?, None);
            while !section.is_empty() {
                let (field, value) = (Field::read(&mut section, &mut false)?, read_value(&mut section)?);
                id = id.or(matches!(field, Field::Stored(TABLE_ID)).then(|| TableId(number(value))));
            }
            DictionaryChange::Unnamed(key.to_vec(), id)
        }
        SYS_TABLES => {
            let mut change = DictionaryChange::Altered(key.to_vec());
            Step::new(record, 1)?.each_update(|update| {
                match update {
                    Update::Stored { position: TABLE_ID, .. } => {
                        change = DictionaryChange::Discarded(key.to_vec())
                    }
                    Update::Stored { position: TABLE_FLAGS, old: Logged::Whole(old) }
                        if old.integer() & DISCARDED != 0 =>
                    {
                        change = DictionaryChange::Imported(key.to_vec());
                    }
                    _ => {}
                }
                Ok(())
            })?;
            change
        }
        _ => return Ok(None),
    }))
}
