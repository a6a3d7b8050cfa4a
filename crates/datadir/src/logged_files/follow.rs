//! Making the tablespaces ready for redo.

use std::collections::BTreeSet;

use recover_format::SpaceId;
use recover_log::Survey;
use recover_tablespace::Result;

use super::carry_out::{Fate, carry_out};
use crate::directory::Directory;
use crate::key_check::{find_mode, try_key};
use crate::repair::repair_torn_pages;
use crate::tablespaces::Tablespaces;

/// Carries out the log's file records, opens every tablespace that it changes, and repairs their torn
/// pages. Returns how many were torn.
pub fn follow_log(spaces: &Tablespaces, survey: &Survey) -> Result<u64> {
    for trim in &survey.trims {
        if trim.end <= survey.reached {
            spaces.note_trimmed(trim.space);
        }
    }
    let mut directory = spaces.directory();
    if spaces.has_tables() {
        open_named(spaces, &mut directory, survey)?;
    }
    open_unnamed(spaces, &mut directory, survey)?;
    drop(directory);
    let changed: BTreeSet<_> = survey.changed_spaces.iter().copied().collect();
    for id in changed {
        if !spaces.is_dropped(id) {
            try_key(&*spaces.space(id)?)?;
        }
    }
    find_mode(spaces)?;
    repair_torn_pages(spaces, survey)
}

/// Opens the changed tablespaces for which the log has a file record.
fn open_named(spaces: &Tablespaces, directory: &mut Directory, survey: &Survey) -> Result<()> {
    for (id, fate) in carry_out(directory, survey, |id| spaces.spare_header(id).is_some())? {
        let is_changed = survey.changed_spaces.contains(&id);
        match fate {
            _ if !spaces.is_wanted(id) => {}
            Fate::Present => {
                spaces.remember(id);
                if is_changed && spaces.space(id).is_err() {
                    spaces.add_table(directory, id, &directory.tables[&id])?;
                }
            }
            Fate::Missing(_) if !is_changed => {}
            // Whether a backup needed the file shows only in the dictionary.
            Fate::Missing(table) if !directory.provenance.is_backup => {
                return Err(directory.missing(id, &table).into());
            }
            Fate::Missing(_) | Fate::Void => spaces.forget(id),
        }
    }
    Ok(())
}

/// Looks for the others by id. The log names a file once per checkpoint, which may be before a prepared
/// backup or a step ends.
fn open_unnamed(spaces: &Tablespaces, directory: &mut Directory, survey: &Survey) -> Result<()> {
    let is_unnamed = |id: &SpaceId| !spaces.is_dropped(*id) && spaces.space(*id).is_err();
    let mut unnamed: BTreeSet<_> = survey.changed_spaces.iter().copied().filter(is_unnamed).collect();
    for (id, table) in directory.find_by_id(&unnamed)? {
        spaces.add_table(directory, id, &table)?;
        directory.tables.insert(id, table);
        unnamed.remove(&id);
    }
    // The rest may be left out of a backup, or be on their way in by an import. The dictionary tells.
    for id in unnamed {
        spaces.forget(id);
    }
    Ok(())
}
