//! Incremental backups: for each tablespace a `.delta` with its changed pages, and a `.meta` with its id.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use recover_format::checksum::is_zero;
use recover_format::{PageNumber, SpaceId};
use recover_log::LOG_FILE_NAME;
use recover_schema::TableName;
use recover_storage::{Context, read_small_file};

use crate::backup::{read_new_name, rename_all};
use crate::delta::{Delta, damaged};
use crate::directory::{Identity, identify, is_foreign};
use crate::doublewrite::is_first_page;
use crate::overlay::Content;
use crate::table_path::TablePath;
use crate::{Problem, Result, Space, Tablespaces};

/// What belongs to InnoDB, and so is not simply copied.
const OWN_EXTENSIONS: [&str; 7] = ["ibd", "isl", "delta", "meta", "new", "ren", "del"];

/// The files of a directory and of its schema folders, by their relative paths.
fn list_files(root: &Path) -> Result<BTreeSet<PathBuf>> {
    let (mut files, mut folders) = (BTreeSet::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(root.join(&folder)).context("list", &root.join(&folder))? {
            let relative = folder.join(entry.context("list", root)?.file_name());
            match root.join(&relative) {
                path if is_foreign(&path) => {}
                path if path.is_file() => drop(files.insert(relative)),
                path => folders.extend((path.is_dir() && folder.as_os_str().is_empty()).then_some(relative)),
            }
        }
    }
    Ok(files)
}

/// The deltas of tables, under the names that the tables had at the end of the backup.
fn table_deltas(folder: &Path, files: &BTreeSet<PathBuf>) -> Result<BTreeMap<TableName, Delta>> {
    let named = |suffix: &'static str| {
        files.iter().filter_map(move |path| {
            Some((
                TableName::new(path.as_os_str().as_bytes().strip_suffix(suffix.as_bytes())?).ok()?,
                folder.join(path),
            ))
        })
    };
    let mut deltas = named(".ibd.delta")
        .map(|(name, path)| Ok((name, Delta::new(&path)?)))
        .collect::<Result<BTreeMap<_, _>>>()?;
    named(".del").for_each(|(name, _)| drop(deltas.remove(&name)));
    rename_all(
        &mut deltas,
        named(".ren").map(|(name, path)| Ok((name, read_new_name(&path)?))).collect::<Result<_>>()?,
    );
    named(".new.delta")
        .try_for_each(|(name, path)| Delta::new(&path).map(|delta| drop(deltas.insert(name, delta))))?;
    for (name, path) in named(".new") {
        match identify(&path)? {
            Identity::Space(space) => drop(deltas.insert(name, Delta { path, space, page_size: None })),
            // Its page 0 was not written yet, so the log has all of it.
            Identity::Unknown => drop(deltas.remove(&name)),
        }
    }
    Ok(deltas)
}

impl Tablespaces {
    /// Brings the files to the state of an incremental backup, whose log is still to be applied. No page may
    /// be in a cache.
    pub fn apply_increment(&self, folder: &Path) -> Result<()> {
        let files = list_files(folder)?;
        let mut deltas = table_deltas(folder, &files)?;
        deltas.retain(|name, delta| {
            let mut directory = self.directory.lock();
            self.has_tables && !directory.skips(name) && !directory.imports.absent.contains(&delta.space)
        });
        if self.has_tables {
            self.rearrange_tables(&deltas)?;
        }
        deltas.par_iter().try_for_each(|(name, delta)| {
            let space = self.open_table(delta.space, name)?.ok_or(Problem::Unnamed(delta.space))?;
            self.apply_delta(&space, delta, 0)
        })?;
        for (id, homes) in &self.fixed_homes {
            let space = self.space(*id)?;
            let (size_before, mut first_page) = (space.size(), 0);
            for (index, home) in homes.iter().enumerate() {
                let path = folder.join(home.file_name().unwrap_or_default()).with_added_extension("delta");
                self.apply_delta(&space, &Delta::new(&path)?, first_page)?;
                first_page +=
                    space.sources.get(index).map_or(0, |file| file.length / self.page_size().bytes() as u64)
                        as u32;
            }
            self.trimmed.write().extend((space.size() < size_before).then_some(*id));
        }
        self.replace_other_files(folder, &files)
    }

    /// Gives each table the name that the increment has for it. Those that it does not mention were dropped.
    fn rearrange_tables(&self, deltas: &BTreeMap<TableName, Delta>) -> Result<()> {
        let mut directory = self.directory.lock();
        let files = directory.all_files()?;
        let tables = std::mem::take(&mut directory.tables);
        let known: BTreeMap<_, _> = tables.iter().map(|(id, table)| (directory.home(table), *id)).collect();
        let mut contents = BTreeMap::new();
        for table in files {
            let identity = match (known.get(&directory.home(&table)), directory.find(&table)) {
                (Some(id), _) => Identity::Space(*id),
                (None, source) => source.map_or(Ok(Identity::Unknown), |source| identify(&source))?,
            };
            if let (Some(content), Identity::Space(id)) = (directory.take(&table), identity) {
                contents.insert(id, content);
            }
        }
        for (name, delta) in deltas {
            let content = contents.remove(&delta.space).unwrap_or(Content::Bytes(Vec::new()));
            directory.place(delta.space, TablePath::local(name.clone()), content)?;
            self.remember(delta.space);
        }
        contents.into_keys().for_each(|id| self.forget(id));
        Ok(())
    }

    fn apply_delta(&self, space: &Space, delta: &Delta, first_page: u32) -> Result<()> {
        if delta.space != space.id() {
            return Err(damaged(
                &delta.path,
                "it is for another tablespace than the base's file of that name",
            ));
        }
        space.note_delta();
        delta.read(|numbers, bytes| {
            let size = bytes.len() / numbers.len();
            let numbers = numbers.iter().map(|number| PageNumber(first_page.saturating_add(*number)));
            let is_copy = |number: PageNumber| space.id() == SpaceId::SYSTEM && self.is_doublewrite(number);
            let pages: Vec<_> = numbers
                .zip(bytes.chunks(size))
                .filter(|(number, page)| !is_zero(page) && !is_copy(*number))
                .collect();
            if let Some((_, page)) =
                pages.first().filter(|(number, page)| number.0 == 0 && is_first_page(page))
            {
                space.learn_first_page(page)?;
                space.expect_whole();
            }
            // Without a page 0 so far, the table is so new that the log has all of it.
            let Ok(flags) = space.flags() else { return Ok(()) };
            for (number, page) in &pages {
                if flags.physical_size() != size || !space.is_intact(*number, &mut page.to_vec())? {
                    return Err(damaged(&delta.path, "a page in it has the wrong size or checksum"));
                }
            }
            space.stage_stored(&pages)
        })
    }

    /// An increment has all other files in full: definitions, other engines' tables, and the backup's notes.
    fn replace_other_files(&self, folder: &Path, files: &BTreeSet<PathBuf>) -> Result<()> {
        let mut directory = self.directory.lock();
        let datadir = directory.locations.datadir.clone();
        let is_other = |path: &&PathBuf| {
            !path.extension().is_some_and(|found| OWN_EXTENSIONS.iter().any(|own| found == *own))
                && *path != Path::new(LOG_FILE_NAME)
        };
        let mut old = list_files(&datadir)?;
        old.extend(
            directory
                .overlay
                .placed
                .keys()
                .filter_map(|path| Some(path.strip_prefix(&datadir).ok()?.to_owned())),
        );
        for path in old.difference(files).filter(is_other) {
            let schema = path.parent().filter(|schema| !schema.as_os_str().is_empty());
            if schema.is_some() || path.as_os_str().as_bytes().starts_with(b"aria_log") {
                directory.overlay.take(&datadir.join(path));
            }
            directory.overlay.emptied.extend(
                schema.filter(|schema| !folder.join(schema).is_dir()).map(|schema| datadir.join(schema)),
            );
        }
        drop(directory);
        for path in files.iter().filter(is_other) {
            // Most are small, and the same as before.
            match read_small_file(&folder.join(path), 1 << 20) {
                Ok(bytes) => self.set_file(path, Some(bytes))?,
                Err(_) => {
                    self.directory.lock().overlay.place(&datadir.join(path), Content::Copy(folder.join(path)))
                }
            }
        }
        Ok(())
    }
}
