//! Noticing a target inside `CREATE TABLE … SELECT`. The server commits the creation, and may then load the
//! table without any undo log, relying on its own DDL log to drop it after a crash.

use std::collections::BTreeMap;
use std::ops::Range;

use recover_format::{Lsn, SpaceId};
use recover_log::{Item, MiniTransaction, scan_stretch};

use super::{State, Timeline};
use crate::base::Base;
use crate::error::{Cause, Result};

/// For each tablespace, from the start of the first change to the end of the last.
type Changes = BTreeMap<SpaceId, Range<Lsn>>;

fn widen(changes: &mut Changes, space: SpaceId, range: Range<Lsn>) {
    changes.entry(space).or_insert(range.clone()).end = range.end;
}

pub(super) fn check(state: &State<'_>, timeline: &Timeline, base: &Base, chunk_size: u64) -> Result<()> {
    // The tables that are new at the LSN reached, until a transaction or a statement first uses them.
    let mut unused = BTreeMap::new();
    for (name, rows) in &state.tables {
        let (done, coming) = state.steps_of(name);
        let Some(creation) = done.last().filter(|step| step.is_creation) else { continue };
        for row in rows.iter().filter(|row| row.space != SpaceId::SYSTEM) {
            let until = timeline.first_use(row.id).min(coming.first().map_or(Lsn::MAX, |step| step.before));
            unused.extend((until > state.reached).then_some((row.space, (name, creation.after..until))));
        }
    }
    if unused.is_empty() {
        return Ok(());
    }
    let mut loads = Changes::new();
    for (log, range) in &base.stretches {
        let note = |changes: &mut Changes, mini_transaction: &MiniTransaction<'_>| {
            for item in mini_transaction.items().flatten() {
                if let Item::Run { page, .. } = item
                    && unused.get(&page.space).is_some_and(|(_, span)| span.contains(&mini_transaction.start))
                {
                    widen(changes, page.space, mini_transaction.start..mini_transaction.end);
                }
            }
            Ok(())
        };
        scan_stretch(log, range, chunk_size, note, |changes| {
            changes.into_iter().for_each(|(space, range)| widen(&mut loads, space, range));
            true
        })?;
    }
    match loads.into_iter().find(|(_, load)| load.start < state.reached && state.reached < load.end) {
        Some((space, load)) => Err(Cause::InsideDdl {
            table: unused[&space].0.clone(),
            reached: state.reached,
            before: load.start,
            after: Some(load.end),
        }),
        None => Ok(()),
    }
}
