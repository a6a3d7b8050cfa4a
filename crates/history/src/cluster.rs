//! Galera notes the position of a DDL statement a moment after its last commit, in a mini-transaction of its own.
//! Until then the data are ahead of the position, and a node that joins from there would repeat the statement.

use std::collections::BTreeSet;
use std::path::Path;

use recover_datadir::Tablespaces;
use recover_format::page::{RollbackSegmentPage, SystemPage};
use recover_format::{Lsn, PageId};
use recover_log::{Change, Changes, Item, MiniTransaction, scan_stretch};

use crate::base::Base;
use crate::error::Result;
use crate::timeline::{Statement, Timeline};

/// Files that only a node or its backup has.
const SIGNS: [&str; 3] = ["grastate.dat", "xtrabackup_galera_info", "mariadb_backup_galera_info"];

/// A mini-transaction that moves the cluster position.
struct Note {
    end: Lsn,
    /// It changes nothing else, so it is no transaction's commit.
    is_alone: bool,
}

/// The headers of the rollback segments, or none if the server was no node of a cluster.
fn find_headers(spaces: &Tablespaces) -> BTreeSet<PageId> {
    let mut page = vec![0; spaces.page_size().bytes()];
    // A torn page has yet to be repaired.
    let read = |id: PageId, page: &mut [u8]| {
        spaces.space(id.space).and_then(|space| space.read(id.number, page)).is_ok()
    };
    if !read(SystemPage::ID, &mut page) {
        return BTreeSet::new();
    }
    let headers: BTreeSet<_> = SystemPage(&page[..]).rollback_segments().flatten().collect();
    let has_position =
        |id: &PageId| read(*id, &mut page) && RollbackSegmentPage(&page[..]).cluster_xid().is_some();
    let is_there =
        |name: &&str| spaces.files().read_start(Path::new(name), 0).is_ok_and(|file| file.is_some());
    // A new node may not have written any of them yet.
    let is_node = headers.iter().any(has_position) || SIGNS.iter().any(is_there);
    if is_node { headers } else { BTreeSet::new() }
}

/// The end of the mini-transaction that notes the position of `statement`, if that comes after its last commit.
pub fn find_late_position(base: &Base, timeline: &Timeline, statement: &Statement) -> Result<Option<Lsn>> {
    let spaces = base.look_at_spaces()?;
    let headers = find_headers(&spaces);
    if headers.is_empty() || statement.is_unfinished() {
        return Ok(None);
    }
    let field = RollbackSegmentPage(vec![0; spaces.page_size().bytes()]).cluster_xid_range();
    let visit = |first: &mut Option<Note>, mini_transaction: &MiniTransaction<'_>| {
        let (mut is_note, mut is_alone) = (false, true);
        for item in mini_transaction.items().flatten() {
            match item {
                Item::Run { page, records, .. } if headers.contains(&page) => {
                    let is_in_field =
                        |change| matches!(change, Change::Write { offset, .. } if field.contains(&offset));
                    is_note |= Changes::new(records).flatten().any(is_in_field);
                }
                _ => is_alone = false,
            }
        }
        if is_note && first.is_none() {
            *first = Some(Note { end: mini_transaction.end, is_alone });
        }
        Ok(())
    };
    let later = timeline.statements.iter().filter(|next| next.before() >= statement.end());
    let limit = later.map(Statement::before).min().unwrap_or(Lsn::MAX);
    let mut found = None;
    for (log, range) in &base.stretches {
        let range = range.start.max(statement.last_commit().start)..range.end.min(limit);
        if found.is_none() {
            scan_stretch(log, &range, base.settings.budget.log_chunk, visit, |first| {
                found = first;
                found.is_none()
            })?;
        }
    }
    Ok(found.filter(|note| note.is_alone).map(|note| note.end))
}
