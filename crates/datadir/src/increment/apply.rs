//! Staging the pages of an increment, and giving tables the names that they have in it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use recover_format::checksum::is_zero;
use recover_format::{PageNumber, SpaceId};
use recover_schema::TableName;
use recover_tablespace::{Problem, Result, is_first_page};

use super::delta::Delta;
use super::listing::{list_files, table_deltas};
use super::other_files::replace_other_files;
use crate::overlay::Content;
use crate::space::Space;
use crate::table_files::TableFiles;
use crate::table_path::TablePath;
use crate::tablespaces::Tablespaces;

/// Brings the files to the state of the incremental backup in `folder`, whose log is still to be applied.
/// No page may be in a cache.
pub fn apply_increment(spaces: &Tablespaces, folder: &Path) -> Result<()> {
    let files = list_files(folder)?;
    let deltas = table_deltas(&spaces.shared().staging.storage, folder, &files)?;
    if spaces.has_tables() {
        apply_to_tables(spaces, deltas)?;
    }
    for (id, homes) in spaces.fixed_homes() {
        apply_to_fixed(spaces, *id, homes, folder)?;
    }
    replace_other_files(spaces, folder, &files)
}

fn apply_to_tables(spaces: &Tablespaces, mut deltas: BTreeMap<TableName, Delta>) -> Result<()> {
    deltas.retain(|name, delta| {
        let mut directory = spaces.directory();
        spaces.is_wanted(delta.space) && !directory.skips(name) && !directory.imports.is_absent(delta.space)
    });
    rearrange_tables(spaces, &deltas)?;
    deltas.par_iter().try_for_each(|(name, delta)| {
        let space = TableFiles::of(spaces).open(delta.space, name)?.ok_or(Problem::Unnamed(delta.space))?;
        apply_delta(spaces, &space, delta, PageNumber(0))
    })
}

/// The system tablespace has a delta for each of its files.
fn apply_to_fixed(spaces: &Tablespaces, id: SpaceId, homes: &[PathBuf], folder: &Path) -> Result<()> {
    let space = spaces.space(id)?;
    let size_before = space.size();
    let mut first_page = PageNumber(0);
    for (index, home) in homes.iter().enumerate() {
        let path = folder.join(home.file_name().unwrap_or_default()).with_added_extension("delta");
        apply_delta(spaces, &space, &Delta::open(&path)?, first_page)?;
        first_page.0 += (space.on_disk().files().length_of(index) / spaces.page_size().bytes() as u64) as u32;
    }
    if space.size() < size_before {
        spaces.note_trimmed(id);
    }
    Ok(())
}

/// Gives each table the name that the increment has for it. Those that it does not mention were dropped.
fn rearrange_tables(spaces: &Tablespaces, deltas: &BTreeMap<TableName, Delta>) -> Result<()> {
    let mut directory = spaces.directory();
    let files = directory.all_files()?;
    let tables = std::mem::take(&mut directory.tables);
    let known: BTreeMap<_, _> = tables.iter().map(|(id, table)| (directory.home(table), *id)).collect();
    let mut contents = BTreeMap::new();
    for table in files {
        let id = if let Some(id) = known.get(&directory.home(&table)) {
            Some(*id)
        } else if let Some(source) = directory.find(&table) {
            directory.identify(&source)?
        } else {
            None
        };
        if let Some(content) = directory.take(&table)
            && let Some(id) = id
        {
            contents.insert(id, content);
        }
    }
    for (name, delta) in deltas {
        let content = contents.remove(&delta.space).unwrap_or(Content::Bytes(Vec::new()));
        directory.place(delta.space, TablePath::local(name.clone()), content)?;
        spaces.remember(delta.space);
    }
    for id in contents.into_keys() {
        spaces.forget(id);
    }
    Ok(())
}

/// Stages the pages that `delta` has for the file of `space` that begins with `first_page`.
fn apply_delta(spaces: &Tablespaces, space: &Space, delta: &Delta, first_page: PageNumber) -> Result<()> {
    if delta.space != space.id() {
        return Err(delta.unusable("it is for another tablespace than the base's file of that name"));
    }
    space.on_disk().note_increment();
    delta.read(&spaces.shared().staging.storage, |numbers, bytes| {
        let size = bytes.len() / numbers.len();
        let mut pages = Vec::new();
        for (number, page) in numbers.iter().zip(bytes.chunks(size)) {
            let number = PageNumber(first_page.0.saturating_add(*number));
            let is_copy = space.id() == SpaceId::SYSTEM && spaces.is_doublewrite(number);
            if !is_zero(page) && !is_copy {
                pages.push((number, page));
            }
        }
        if let Some((PageNumber(0), page)) = pages.first()
            && is_first_page(page)
        {
            space.learn_first_page_of_increment(page)?;
        }
        // Without a page 0 so far, the table is so new that the log has all of it.
        let Ok(flags) = space.flags() else { return Ok(()) };
        for (number, page) in &pages {
            if flags.physical_size() != size || !space.is_intact(*number, &mut page.to_vec())? {
                return Err(delta.unusable("a page in it has the wrong size or checksum"));
            }
        }
        space.stage_stored(&pages)
    })
}
