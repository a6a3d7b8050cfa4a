//! Which tables got their files by `IMPORT TABLESPACE`, and whether the directory has those files.
//!
//! An import logs none of its pages, and leaves LSN 0 in them, so neither later log nor an increment brings
//! them. Only a directory that was copied after the import has them.

use std::collections::BTreeMap;

use recover_datadir::{ImportState, Space, TableFiles, Tablespaces, has_deleted_file};
use recover_dictionary::TableRow;
use recover_format::{Lsn, SpaceId};
use recover_history::{Base, Import, Timeline};
use recover_log::FileOperation;
use recover_report::Silent;
use recover_schema::TableName;
use recover_schema::names::sql_name;
use recover_tablespace::StoredPage;

use crate::catalog::Catalog;
use crate::error::Result;
use crate::stages::redo_and_look;

/// A tablespace whose imported file the directory lacks.
pub struct AbsentImport {
    /// The id that the dictionary has for it.
    pub space: SpaceId,
    /// As SQL shows it.
    pub table: String,
    /// The last LSN before the import, if that can be reached.
    pub before: Option<Lsn>,
}

/// Tells the tablespaces what imports mean for them. Call this before redo.
pub fn prepare_imports(base: &Base, spaces: &Tablespaces) -> Result<Vec<AbsentImport>> {
    if !spaces.has_tables() || !may_have_imports(base, spaces)? {
        return Ok(Vec::new());
    }
    let reached = base.survey().reached;
    let has_increments = base.stages().count() > 1;
    let of_base;
    let timeline = if has_increments {
        of_base = Timeline::read(&base.first_stretch(), &base.look_at_spaces()?, &base.settings)?;
        &of_base
    } else {
        base.timeline()?
    };
    if !has_increments && !timeline.has_discards() && timeline.imports().is_empty() {
        return Ok(Vec::new());
    }
    let catalogs = read_catalogs(base)?;
    let Some(last) = catalogs.last() else { return Ok(Vec::new()) };
    let mut absent = between_increments(&catalogs);
    // By tablespace, and with whether it lies before the end of the directory's own files.
    let mut latest = BTreeMap::new();
    let later = if has_increments { base.timeline()?.imports() } else { &[] };
    let imports = timeline.imports().iter().map(|import| (import, true));
    for (import, is_of_base) in imports.chain(later.iter().map(|import| (import, false))) {
        if import.start.is_none_or(|start| start < reached)
            && let Some(row) = find_table(last, import)
        {
            let is_own = is_of_base && import.end <= base.own_end;
            // An increment's log may repeat that of its base.
            let is_known =
                latest.get(&row.space).is_some_and(|(known, ..): &(&Import, _, _)| known.end == import.end);
            if !is_known {
                latest.insert(row.space, (import, row, is_own));
            }
        }
    }
    for (space, (import, row, is_own)) in latest {
        let start = import.start.unwrap_or_default();
        if is_own && !absent.contains_key(&space) && has_imported_file(base, spaces, row, start)? {
            TableFiles::of(spaces).note_import(space, ImportState::Present(start));
        } else if !(is_own && row.is_discarded && !base.is_backup()) {
            let before = base.timeline()?.safe_before(base.own_end, import.before);
            absent.insert(space, if import.end > base.own_end { Some(before) } else { None });
        }
    }
    let deletions = base.survey().files.iter().filter(|event| event.operation == FileOperation::Delete);
    for event in deletions.filter(|event| event.lsn <= base.own_end.min(reached) && !base.is_backup()) {
        if last
            .0
            .iter()
            .any(|entry| entry.row.space == event.space && (entry.is_live || entry.row.is_discarded))
            && !absent.contains_key(&event.space)
        {
            TableFiles::of(spaces).note_import(event.space, ImportState::Awaited);
        }
    }
    for space in absent.keys() {
        TableFiles::of(spaces).note_import(*space, ImportState::Absent);
    }
    let needed = last.live().filter(|row| !row.is_discarded).filter_map(|row| {
        let before = *absent.get(&row.space)?;
        Some(AbsentImport { space: row.space, table: sql_name(&row.display_name()), before })
    });
    Ok(needed.collect())
}

/// This spares an ordinary crash a second pass over its log. There a file is as new as the log, and an import
/// matters only if the log has deleted that file's tablespace before.
fn may_have_imports(base: &Base, spaces: &Tablespaces) -> Result<bool> {
    let survey = base.survey();
    if base.is_backup() || base.goes_further() || !base.has_own_ring() {
        return Ok(survey.changed_spaces.contains(&SpaceId::SYSTEM) || base.stages().count() > 1);
    }
    Ok(has_deleted_file(spaces, survey)?)
}

/// The dictionary at the end of the base's log, and of each increment's.
fn read_catalogs(base: &Base) -> Result<Vec<Catalog>> {
    let mut catalogs = Vec::new();
    redo_and_look(base, &base.look_at_spaces()?.without_tables(), &Silent, |pool| {
        catalogs.push(Catalog::read(pool)?);
        Ok(())
    })?;
    Ok(catalogs)
}

/// No log at hand need show these. But `DISCARD TABLESPACE` gives the table a new id, and keeps its tablespace's.
fn between_increments(catalogs: &[Catalog]) -> BTreeMap<SpaceId, Option<Lsn>> {
    let mut absent = BTreeMap::new();
    for [earlier, later] in catalogs.array_windows() {
        let before: BTreeMap<_, _> = earlier.live().map(|row| (row.space, row)).collect();
        for row in later.live().filter(|row| row.space != SpaceId::SYSTEM && !row.is_discarded) {
            if before.get(&row.space).is_some_and(|old| old.is_discarded || old.id != row.id) {
                absent.insert(row.space, None);
            }
        }
    }
    absent
}

/// `None` if the table has since been dropped or rebuilt, so that the import no longer matters.
fn find_table<'a>(catalog: &'a Catalog, import: &Import) -> Option<&'a TableRow> {
    let mut rows = catalog.0.iter().map(|entry| &entry.row);
    let by_id = rows.clone().find(|row| Some(row.id) == import.table);
    // Another `DISCARD TABLESPACE` has changed its id, and may yet be rolled back.
    by_id.or_else(|| rows.find(|row| row.is_discarded && row.name == import.name))
}

/// Whether the table's file has no page from before the import that began at `start`.
fn has_imported_file(base: &Base, spaces: &Tablespaces, row: &TableRow, start: Lsn) -> Result<bool> {
    // With a log from elsewhere, nothing tells this import's pages from those of an earlier one.
    if !base.has_own_ring() {
        return Ok(false);
    }
    let files = match TableFiles::of(spaces).examine(row.space, &TableName::new(&row.name)?) {
        Ok(file) => vec![file],
        Err(_) => {
            TableFiles::of(spaces).examine_all()?.into_iter().filter(|file| file.id() == row.space).collect()
        }
    };
    for file in &files {
        if has_older_pages(file, start)? {
            return Ok(false);
        }
    }
    Ok(!files.is_empty())
}

fn has_older_pages(file: &Space, start: Lsn) -> Result<bool> {
    let mut has_older = false;
    file.walk(0..file.pages_on_disk()?, |_, state| {
        // A page that the import has yet to convert names another tablespace, and so counts as torn.
        if let StoredPage::Intact(lsn) | StoredPage::Torn(Some(lsn)) = state {
            has_older |= Lsn(0) < lsn && lsn <= start;
        }
    })?;
    Ok(has_older)
}
