//! The second half of `CREATE TABLE … SELECT`. The server commits the creation, and then loads the table
//! without any transaction, relying on its own DDL log to drop it after a crash.

use std::collections::BTreeMap;
use std::ops::Range;

use recover_format::{Lsn, PageNumber, SpaceId};
use recover_log::{Change, Changes, FileOperation, Item, MiniTransaction, scan_stretch};
use recover_schema::names::{fulltext_parent, is_intermediate};

use crate::base::Base;
use crate::error::Result;
use crate::timeline::commit::Verb;
use crate::timeline::{Split, Statement, Timeline};
use crate::undo_change;

/// Where the one row of a sequence is, which changes without a transaction too.
const CLUSTERED_ROOT: PageNumber = PageNumber(3);

/// Where the header of an index page ends, which counts its rows.
const HEADER_END: usize = 94;

/// A load inserts its rows one by one, or builds whole pages.
fn adds_rows(change: Change<'_>) -> bool {
    matches!(change, Change::Insert(_) | Change::Write { offset: ..HEADER_END, .. })
}

/// The loads that are yet to end at `lsn`, each from before the creation of its table.
pub fn find_loads(timeline: &Timeline, base: &Base, lsn: Lsn) -> Result<Vec<Split>> {
    // The tables that are new at `lsn`, until a transaction or another statement first uses them.
    let mut unused = BTreeMap::<SpaceId, (&Statement, String, Range<Lsn>)>::new();
    for statement in
        timeline.statements.iter().filter(|statement| (base.own_end + 1..=lsn).contains(&statement.end()))
    {
        for commit in statement.commits.iter().filter(|commit| commit.verb == Verb::Create) {
            for (name, id) in commit.created() {
                let until = timeline.first_use(id).min(timeline.next_change(id, statement.end()));
                if until <= lsn || is_intermediate(&name) || fulltext_parent(&name).is_some() {
                    continue;
                }
                let span = commit.first_lsn.unwrap_or_default()..=commit.lsn.end;
                let file = format!("/{name}.ibd");
                let creation = base.survey().files.iter().find(|event| {
                    event.operation == FileOperation::Create
                        && span.contains(&event.lsn)
                        && event.path.ends_with(file.as_bytes())
                });
                unused.extend(creation.map(|event| (event.space, (statement, name, statement.end()..until))));
            }
        }
    }
    if unused.is_empty() {
        return Ok(Vec::new());
    }
    let note = |ends: &mut BTreeMap<SpaceId, Lsn>, mini_transaction: &MiniTransaction<'_>| {
        // Past new undo tablespaces no transaction shows, and every write would look like a load.
        if mini_transaction.start >= lsn && undo_change::is_change(mini_transaction) {
            ends.insert(SpaceId::SYSTEM, lsn);
        }
        if ends.contains_key(&SpaceId::SYSTEM) {
            return Ok(());
        }
        for item in mini_transaction.items().flatten() {
            if let Item::Run { page, records, .. } = item
                && unused.get(&page.space).is_some_and(|(.., span)| span.contains(&mini_transaction.start))
                && (page.number != CLUSTERED_ROOT || Changes::new(records).flatten().any(adds_rows))
            {
                ends.insert(page.space, mini_transaction.end);
            }
        }
        Ok(())
    };
    let mut ends = BTreeMap::new();
    for (log, range) in &base.stretches {
        if ends.contains_key(&SpaceId::SYSTEM) {
            break;
        }
        scan_stretch(log, range, base.settings.budget.log_chunk, note, |found| {
            ends.extend(found);
            !ends.contains_key(&SpaceId::SYSTEM)
        })?;
    }
    let loads = ends.into_iter().filter(|(_, end)| *end > lsn).filter_map(|(space, end)| {
        let (statement, table, _) = unused.remove(&space)?;
        Some(Split { table, before: statement.before(), after: Some(end) })
    });
    Ok(loads.collect())
}
