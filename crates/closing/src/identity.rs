//! Whether the system tablespace belongs to the log and the tables beside it. No file says so. But the
//! dictionary hands out every table id and tablespace id, so it must know those that are in use.
//!
//! This comes between redo and rollback, which would discard the undo log of a table that it cannot find.

use std::collections::BTreeSet;

use recover_buffer_pool::BufferPool;
use recover_datadir::{TableFiles, Tablespaces};
use recover_format::page::DictionaryHeader;
use recover_format::{SpaceId, TableId};
use recover_history::Base;
use recover_log::FileOperation;
use recover_replay::Catalog;
use recover_trx::TransactionSystem;
use recover_trx::audit::touched_tables;

use crate::error::Result;

/// The highest ids that a dictionary has handed out.
#[derive(Clone, Copy)]
pub struct Counters {
    table: TableId,
    space: SpaceId,
}

impl Counters {
    fn of(page: &[u8]) -> Self {
        let header = DictionaryHeader(page);
        Self { table: header.last_table_id(), space: header.last_space_id() }
    }

    /// `None` if that page is torn, and has yet to be repaired.
    pub fn before_redo(spaces: &Tablespaces) -> Option<Self> {
        let mut page = vec![0; spaces.page_size().bytes()];
        spaces.space(SpaceId::SYSTEM).ok()?.read(DictionaryHeader::ID.number, &mut page).ok()?;
        Some(Self::of(&page))
    }
}

/// Refuses a system tablespace that is not that of the log. `before` is from before redo.
pub fn check_identity(base: &Base, pool: &BufferPool<'_>, before: Option<Counters>) -> Result<()> {
    let Some(evidence) = find_evidence(base, pool, before)? else { return Ok(()) };
    let path = base.settings.locations.system_files.first().cloned().unwrap_or_default();
    Err(recover_history::Error::ForeignSystem { path, evidence }.into())
}

fn find_evidence(base: &Base, pool: &BufferPool<'_>, before: Option<Counters>) -> Result<Option<String>> {
    let spaces = pool.spaces();
    let catalog = Catalog::read(pool)?;
    let survey = base.survey();
    let now = Counters::of(&pool.get(DictionaryHeader::ID)?);
    let mut known = catalog.spaces();
    known.extend(spaces.fixed_spaces());
    let creations = survey.files.iter().filter(|event| event.operation == FileOperation::Create);
    known.extend(creations.map(|event| event.space));
    let mut unknown: Vec<_> = survey.changed_spaces.iter().filter(|id| !known.contains(id)).collect();
    unknown.sort();
    for id in unknown {
        let is_named = survey.files.iter().any(|event| event.space == *id);
        match spaces.space(*id) {
            Ok(space) => {
                return Ok(Some(format!(
                    "the log changes {}, which its dictionary lacks",
                    space.path().display()
                )));
            }
            Err(unnamed) if !is_named && !base.goes_further() && !base.is_backup() => {
                return Err(unnamed.into());
            }
            Err(_) => {}
        }
    }
    let names = catalog.names();
    let mut strangers = BTreeSet::new();
    for (name, path) in spaces.files().list("ibd")? {
        if !names.contains(&name.to_string()) {
            let id = TableFiles::of(spaces).identify(&path)?.filter(|id| !known.contains(id));
            strangers.extend(id.map(|id| (id, path)));
        }
    }
    if strangers.is_empty() {
        return Ok(None);
    }
    // The log takes the counter past that id without creating the file.
    if let Some(before) = before.filter(|_| base.stages().count() == 1)
        && let Some((_, path)) = strangers.iter().find(|(id, _)| before.space < *id && *id <= now.space)
    {
        return Ok(Some(format!("its dictionary is older than {}, and the log is not", path.display())));
    }
    for transaction in TransactionSystem::scan(pool)?.unfinished {
        if let Some(table) = touched_tables(pool, &transaction)?.iter().find(|table| table.id > now.table) {
            return Ok(Some(format!(
                "transaction {} has changed table {}, which its dictionary has never had",
                transaction.id, table.id
            )));
        }
    }
    Ok(None)
}
