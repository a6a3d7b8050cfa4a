//! A transaction from before the log, with each thing that can be wrong with its undo pages in the file.

use std::cell::Cell;
use std::io;
use std::path::Path;

use recover_format::page::{Address, ListNode, UndoPage, UndoState};
use recover_format::{Lsn, PageId, PageNumber, SpaceId, TableId, TrxId};
use recover_storage::Context;
use recover_tablespace::{Problem, Result};
use recover_trx::record::Kind;

use super::events::{COMMIT_NUMBER_END, Event, RecordSummary, What};
use super::stored::StoredPages;
use super::tracker::Tracker;
use super::{LoggedTransaction, Outcome};

const FIRST: PageId = SpaceId(1).page(PageNumber(10));
const SECOND: PageId = SpaceId(1).page(PageNumber(11));
const THIRD: PageId = SpaceId(1).page(PageNumber(12));
const ID: TrxId = TrxId(77);
const TABLE: TableId = TableId(20);
const FIRST_LOG: usize = UndoPage::<()>::FIRST_LOG;

struct Files<F>(F);

impl<F: Fn(PageId) -> Result<Vec<u8>>> StoredPages for Files<F> {
    fn page(&self, id: PageId) -> Result<Vec<u8>> {
        self.0(id)
    }

    fn page_count(&self, _: SpaceId) -> Result<u32> {
        Ok(64)
    }
}

/// The files have the first two pages of the transaction's undo log.
fn sound_page(id: PageId) -> Vec<u8> {
    let mut page = vec![0; 16 << 10];
    let mut undo = UndoPage(&mut page[..]);
    undo.create();
    if id == FIRST {
        undo.log_header_mut(FIRST_LOG).unwrap().set_trx_id(ID);
    } else {
        undo.set_node(ListNode {
            previous: Some(Address::new(FIRST.number, UndoPage::<()>::NODE)),
            next: None,
        });
    }
    page
}

fn insert(page: PageId) -> (PageId, What) {
    (page, What::Record(RecordSummary { table: TABLE, kind: Kind::Insert, size: 12, dictionary: None }))
}

fn extend() -> (PageId, What) {
    (THIRD, What::Extend { neighbours: vec![THIRD, SECOND] })
}

fn set_state(state: UndoState) -> (PageId, What) {
    (FIRST, What::State { state, write_ends: vec![FIRST_LOG + COMMIT_NUMBER_END] })
}

fn track(
    log: Vec<(PageId, What)>,
    read: impl Fn(PageId) -> Result<Vec<u8>>,
) -> Result<Vec<LoggedTransaction>> {
    let files = Files(read);
    let mut tracker = Tracker::new(&files);
    let events = log.into_iter().map(|(page, what)| Event { page, lsn: Lsn(100)..Lsn(200), what });
    let mut found = Vec::new();
    tracker.follow(events.collect(), &mut |transaction| {
        found.push(transaction);
        true
    })?;
    found.extend(tracker.unfinished()?);
    Ok(found)
}

#[test]
fn a_read_error_at_any_point_reaches_the_caller() {
    type Log = fn() -> Vec<(PageId, What)>;
    let logs: [(Log, Outcome); 4] = [
        (|| vec![insert(SECOND)], Outcome::Active),
        (|| vec![extend(), insert(THIRD)], Outcome::Active),
        (|| vec![set_state(UndoState::PREPARED)], Outcome::Prepared),
        (|| vec![insert(SECOND), set_state(UndoState::TO_PURGE)], Outcome::Committed),
    ];
    for (log, outcome) in logs {
        let reads = Cell::new(0);
        let failing_at = |failing: Option<usize>| {
            reads.set(0);
            track(log(), |id| {
                if Some(reads.replace(reads.get() + 1)) == failing {
                    Err(io::Error::other("bad sector")).context("read", Path::new("undo001"))?
                }
                Ok(sound_page(id))
            })
        };
        let found = failing_at(None).unwrap();
        assert_eq!(found.iter().map(|one| (one.id, one.outcome)).collect::<Vec<_>>(), [(Some(ID), outcome)]);
        assert!(reads.get() >= 2);
        for failing in 0..reads.get() {
            let message = failing_at(Some(failing)).unwrap_err().to_string();
            assert!(message.contains("undo001") && message.contains("bad sector"), "{message}");
        }
    }
}

#[test]
fn a_page_that_is_reused_torn_or_absent_only_hides_the_id() {
    type Read = fn(PageId) -> Result<Vec<u8>>;
    let states: [Read; 3] = [
        |_| Ok(vec![0; 16 << 10]),
        |page| {
            Err(Problem::Damaged { path: "undo001".into(), page, problem: "torn".into(), owner: None }.into())
        },
        |page| Err(Problem::Truncated { path: "undo001".into(), page, length: 0 }.into()),
    ];
    for read in states {
        let found = track(vec![insert(SECOND), insert(SECOND)], read).unwrap();
        let [transaction] = &found[..] else { panic!("{found:?}") };
        assert_eq!((transaction.id, transaction.outcome), (None, Outcome::Active));
        assert_eq!(transaction.tables[&TABLE].inserted, 2);
    }
}
