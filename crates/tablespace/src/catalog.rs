//! The tablespaces of one directory, by id.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hashbrown::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};
use recover_format::page::SpaceHeader;
use recover_format::{Lsn, PageId, PageNumber, PageSize, SpaceId};
use recover_log::{FileEvent, Survey};
use recover_storage::Storage;

use crate::directory::Directory;
use crate::doublewrite::{Doublewrite, is_first_page};
use crate::logged_files::Fate;
use crate::overlay::Content;
use crate::source::SourceFile;
use crate::space::Shared;
use crate::staging::Staging;
use crate::system::{find_page_size, first_undo_space, list_undo_files};
use crate::table_path::TablePath;
use crate::{Locations, Problem, Provenance, Result, Space, StagingPlace};

#[derive(Clone)]
pub struct Setup {
    pub locations: Locations,
    pub storage: Storage,
    pub keys: Arc<recover_crypto::Keys>,
    pub staging: StagingPlace,
    /// With fewer changed bytes than this, no file is written anew.
    pub smallest_replaced: u64,
    /// Where the result will be, if not in place.
    pub output: Option<PathBuf>,
    pub provenance: Provenance,
    pub skip_rule: Option<crate::SkipRule>,
}

pub struct Tablespaces {
    pub(crate) shared: Arc<Shared>,
    pub(crate) directory: Mutex<Directory>,
    spaces: RwLock<HashMap<SpaceId, Arc<Space>>>,
    /// Where the files of the system and undo tablespaces belong.
    pub(crate) fixed_homes: HashMap<SpaceId, Vec<PathBuf>>,
    /// Changes to these tablespaces do not count before that LSN. It is the highest for those that are gone.
    pub(crate) void_before: RwLock<HashMap<SpaceId, Lsn>>,
    /// Tablespaces whose files end up no longer than page 0 says.
    pub(crate) trimmed: RwLock<HashSet<SpaceId>>,
    doublewrite: Doublewrite,
    repaired: AtomicU64,
    /// The LSNs that a doublewrite copy may have.
    usable: RangeInclusive<Lsn>,
    pub(crate) smallest_replaced: u64,
    /// If false, only the system and undo tablespaces count.
    pub(crate) has_tables: bool,
}

impl Tablespaces {
    /// Opens the system and undo tablespaces. Redo will cover `usable`, and no page may be newer than
    /// `log_end`.
    pub fn open(setup: Setup, usable: RangeInclusive<Lsn>, log_end: Lsn) -> Result<Self> {
        let Setup { locations, storage, keys, staging, smallest_replaced, output, provenance, skip_rule } =
            setup;
        let missing = locations.system_files.iter().find(|path| !path.is_file());
        let (None, Some(first_path)) = (missing, locations.system_files.first()) else {
            return Err(Problem::NoSystemTablespace(missing.cloned().unwrap_or_default()).into());
        };
        let first = SourceFile::new(first_path)?;
        let page_size = find_page_size(&first)?;
        let staging = Staging::new(storage, staging, page_size);
        let mut catalog = Self {
            shared: Arc::new(Shared { page_size, staging, keys, log_end }),
            directory: Mutex::new(Directory::new(locations.clone(), output, provenance, skip_rule)),
            spaces: RwLock::default(),
            fixed_homes: HashMap::new(),
            void_before: RwLock::default(),
            trimmed: RwLock::default(),
            repaired: AtomicU64::new(0),
            doublewrite: Doublewrite::read(&first, page_size)?,
            usable,
            has_tables: true,
            smallest_replaced,
        };
        catalog.add_fixed(SpaceId::SYSTEM, &locations.system_files)?;
        let undo_files = list_undo_files(&locations.undo_directory)?.into_iter();
        let undo_files = undo_files.map(|(number, path)| Ok((number, SourceFile::new(&path)?)));
        let undo_files = undo_files.collect::<Result<Vec<_>>>()?;
        let first_undo = first_undo_space(&undo_files, &first, page_size)?;
        for (number, file) in undo_files {
            catalog.add_fixed(
                SpaceId(first_undo.0.saturating_add(number - 1)),
                std::slice::from_ref(&file.path),
            )?;
        }
        let directory = catalog.directory.get_mut();
        if provenance.is_backup {
            directory.settle_backup()?;
        }
        directory.read_links()?;
        if directory.skip_rule.is_some() {
            directory.skip_files()?;
        }
        Ok(catalog)
    }

    /// Makes all changes to tables' own files void, for a look at the dictionary and the transactions.
    pub fn without_tables(self) -> Self {
        Self { has_tables: false, ..self }
    }

    /// The system and undo tablespaces.
    pub fn fixed_spaces(&self) -> Vec<SpaceId> {
        self.fixed_homes.keys().copied().collect()
    }

    /// Makes a tablespace's changes void.
    pub(crate) fn forget(&self, id: SpaceId) {
        self.spaces.write().remove(&id);
        self.void_before.write().insert(id, Lsn::MAX);
    }

    /// Undoes [`Self::forget`], for a tablespace that an increment or its log has after all.
    pub(crate) fn remember(&self, id: SpaceId) {
        if self.is_dropped(id) {
            self.void_before.write().remove(&id);
        }
    }

    /// The LSNs that a doublewrite copy of a page of this tablespace may have.
    fn usable_for(&self, id: SpaceId) -> RangeInclusive<Lsn> {
        self.void_before(id).max(*self.usable.start())..=*self.usable.end()
    }

    fn add_fixed(&mut self, id: SpaceId, paths: &[PathBuf]) -> Result<()> {
        let directory = self.directory.get_mut();
        let homes = paths.iter().map(|path| match path.file_name() {
            Some(name) if directory.output.is_some() && !path.starts_with(&directory.locations.datadir) => {
                let home = directory.locations.datadir.join(name);
                directory.overlay.place(&home, Content::File(path.clone()));
                home
            }
            _ => path.clone(),
        });
        self.fixed_homes.insert(id, homes.collect());
        let space = self.load(id, Path::new(""), paths)?;
        self.spaces.get_mut().insert(id, space);
        Ok(())
    }

    /// Reads page 0, or its doublewrite copy. With neither, the tablespace waits for redo to rebuild it.
    fn load(&self, id: SpaceId, home: &Path, paths: &[PathBuf]) -> Result<Arc<Space>> {
        let sources = paths.iter().map(|path| SourceFile::new(path)).collect::<Result<Vec<_>, _>>()?;
        let on_disk =
            sources.first().map(|file| file.read_to_vec(0, self.page_size().bytes())).transpose()?;
        let on_disk = on_disk.filter(|page| is_first_page(page) && SpaceHeader(page).space() == id);
        let space = Space::new(id, home, sources, &self.shared);
        if let Some(page) =
            on_disk.as_deref().or_else(|| self.doublewrite.first_page(id, &self.usable_for(id)))
        {
            space.learn_first_page(page)?;
            if on_disk.is_none() {
                space.stage_stored(&[(PageNumber(0), page)])?;
                self.repaired.fetch_add(1, Ordering::Relaxed);
            }
        }
        Ok(Arc::new(space))
    }

    /// Opens a table's file that is at its home.
    pub(crate) fn add_table(
        &self,
        directory: &Directory,
        id: SpaceId,
        table: &TablePath,
    ) -> Result<Arc<Space>> {
        let home = directory.home(table);
        let space = self.load(id, &home, directory.overlay.source(&home).as_slice())?;
        self.spaces.write().insert(id, Arc::clone(&space));
        Ok(space)
    }

    /// Carries out the log's file records, opens every tablespace that it changes, and repairs their
    /// torn pages. Returns how many were torn.
    pub fn follow_log(&self, survey: &Survey) -> Result<u64> {
        let mut directory = self.directory.lock();
        let has_spare_header = |space| self.doublewrite.first_page(space, &self.usable_for(space)).is_some();
        let fates =
            if self.has_tables { directory.follow_log(survey, has_spare_header)? } else { Vec::new() };
        self.trimmed
            .write()
            .extend(survey.trims.iter().filter(|trim| trim.end <= survey.reached).map(|trim| trim.space));
        for (id, fate) in fates {
            let is_changed = survey.changed_spaces.contains(&id);
            match fate {
                Fate::Present => {
                    self.remember(id);
                    if is_changed && self.space(id).is_err() {
                        self.add_table(&directory, id, &directory.tables[&id])?;
                    }
                }
                Fate::Missing(_) if !is_changed => {}
                // Whether a backup needed the file shows only in the dictionary.
                Fate::Missing(table) if !directory.provenance.is_backup => {
                    return Err(directory.missing(id, &table).into());
                }
                Fate::Missing(_) | Fate::Void => self.forget(id),
            }
        }
        // The log names a file once per checkpoint, which may be before a prepared backup or a step ends.
        let is_unnamed = |id: &SpaceId| !self.is_dropped(*id) && self.space(*id).is_err();
        for (id, table) in
            directory.find_by_id(&survey.changed_spaces.iter().copied().filter(is_unnamed).collect())?
        {
            self.add_table(&directory, id, &table)?;
            directory.tables.insert(id, table);
        }
        let is_void = |page: PageId| {
            survey.resets.get(&page).is_some_and(|reset| reset.lsn > self.void_before(page.space))
                || survey.trims.iter().any(|trim| trim.end <= survey.reached && trim.voids(page))
        };
        // The rest may be left out of a backup, or be on their way in by an import. The dictionary tells.
        survey.changed_spaces.iter().copied().filter(is_unnamed).for_each(|id| self.forget(id));
        let mut changed: Vec<_> =
            survey.changed_spaces.iter().copied().filter(|id| !self.is_dropped(*id)).collect();
        changed.sort();
        drop(directory);
        changed.iter().try_for_each(|id| self.space(*id)?.try_key())?;
        self.find_mode()?;
        let mut repaired = self.repaired.swap(0, Ordering::Relaxed);
        for space in self.open_spaces() {
            let usable = self.usable_for(space.id());
            repaired +=
                self.doublewrite.repair(&space, &usable, self.shared.log_end, |page| !is_void(page))?;
        }
        self.doublewrite.forget_after(survey.reached, &*self.space(SpaceId::SYSTEM)?)?;
        Ok(repaired)
    }

    /// Whether a file has the id and a name of one that the log deletes.
    pub fn has_deleted_file(&self, survey: &Survey) -> Result<bool> {
        self.directory.lock().has_deleted_file(survey)
    }

    /// The last of the log's file operations that the directory already shows, with the file's name.
    pub fn last_file_operation_done(&self, events: &[FileEvent]) -> Result<Option<(Lsn, PathBuf)>> {
        self.directory.lock().last_operation_done(events)
    }

    /// Whether this page of the system tablespace holds a copy of another.
    pub fn is_doublewrite(&self, number: PageNumber) -> bool {
        self.doublewrite.blocks.iter().any(|block| block.contains(&number.0))
    }

    pub fn page_size(&self) -> PageSize {
        self.shared.page_size
    }

    /// A tablespace that is open.
    pub fn space(&self, id: SpaceId) -> Result<Arc<Space>> {
        self.spaces.read().get(&id).cloned().ok_or_else(|| Problem::Unnamed(id).into())
    }

    /// In order of id.
    pub fn open_spaces(&self) -> Vec<Arc<Space>> {
        let mut spaces: Vec<_> = self.spaces.read().values().cloned().collect();
        spaces.sort_by_key(|space| space.id());
        spaces
    }

    /// What the log has for a tablespace before this LSN does not count.
    pub fn void_before(&self, id: SpaceId) -> Lsn {
        if !self.has_tables && !self.fixed_homes.contains_key(&id) {
            return Lsn::MAX;
        }
        self.void_before.read().get(&id).copied().unwrap_or_default()
    }

    /// Whether none of a tablespace's changes count.
    pub fn is_dropped(&self, id: SpaceId) -> bool {
        self.void_before(id) == Lsn::MAX
    }

    /// False after [`Self::without_tables`].
    pub fn has_tables(&self) -> bool {
        self.has_tables
    }
}
