//! The open tablespaces of one directory, by id.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hashbrown::{HashMap, HashSet};
use parking_lot::{Mutex, MutexGuard, RwLock};
use recover_format::page::SpaceHeader;
use recover_format::{Lsn, PageNumber, PageSize, SpaceId};
use recover_tablespace::{Doublewrite, Problem, Result, SourceFile, find_page_size, is_first_page};

use crate::directory::Directory;
use crate::files::Files;
use crate::setup::Setup;
use crate::space::{Shared, Space};
use crate::staging::{FinalPages, Staging};
use crate::table_path::TablePath;
use crate::undo_files::find_undo_files;

/// Says which [`Space`] an id stands for (`fil_system`), and from which LSN its changes count.
///
/// The system and undo tablespaces are *fixed*: they are always open, and never renamed or deleted. Those of
/// tables are opened as the log or the dictionary asks for them.
pub struct Tablespaces {
    shared: Arc<Shared>,
    directory: Mutex<Directory>,
    spaces: RwLock<HashMap<SpaceId, Arc<Space>>>,
    /// Where the files of the fixed tablespaces belong.
    fixed_homes: HashMap<SpaceId, Vec<PathBuf>>,
    /// Changes to these tablespaces do not count before that LSN. It is the highest for those that are gone.
    void_before: RwLock<HashMap<SpaceId, Lsn>>,
    /// Tablespaces whose files end up no longer than page 0 says.
    trimmed: RwLock<HashSet<SpaceId>>,
    doublewrite: Doublewrite,
    /// The LSNs that a doublewrite copy may have.
    usable: RangeInclusive<Lsn>,
    /// How many tablespaces were opened with such a copy of page 0.
    repaired_headers: AtomicU64,
    /// If false, only the fixed tablespaces count.
    has_tables: bool,
    /// If set, only these count beside the fixed ones.
    wanted: Option<BTreeSet<SpaceId>>,
}

impl Tablespaces {
    /// Opens the system and undo tablespaces. Redo will cover `usable`, and no page may be newer than
    /// `log_end`.
    pub fn open(setup: Setup, usable: RangeInclusive<Lsn>, log_end: Lsn) -> Result<Self> {
        let directory = Mutex::new(Directory::new(&setup));
        let Setup { locations, storage, keys, staging, smallest_replaced, provenance, .. } = setup;
        let system = SourceFile::new(&storage, first_system_file(&locations.system_files)?)?;
        let page_size = find_page_size(&system)?;
        let staging = Staging::new(storage.clone(), staging, page_size);
        let shared =
            Shared { page_size, staging, keys, log_end, smallest_replaced, locations: locations.clone() };
        let mut spaces = Self {
            shared: Arc::new(shared),
            directory,
            spaces: RwLock::default(),
            fixed_homes: HashMap::new(),
            void_before: RwLock::default(),
            trimmed: RwLock::default(),
            doublewrite: Doublewrite::read(&system, page_size)?,
            usable,
            repaired_headers: AtomicU64::new(0),
            has_tables: true,
            wanted: None,
        };
        spaces.add_fixed(SpaceId::SYSTEM, &locations.system_files)?;
        for (id, path) in find_undo_files(&storage, &locations.undo_directory, &system, page_size)? {
            spaces.add_fixed(id, &[path])?;
        }
        let directory = spaces.directory.get_mut();
        if provenance.is_backup {
            directory.settle_backup()?;
        }
        directory.read_links()?;
        directory.skip_files()?;
        Ok(spaces)
    }

    /// Makes all changes to tables' own files void, for a look at the dictionary and the transactions.
    pub fn without_tables(self) -> Self {
        Self { has_tables: false, ..self }
    }

    /// The same for all but these tablespaces, for a look at a few tables.
    pub fn only(self, wanted: BTreeSet<SpaceId>) -> Self {
        Self { wanted: Some(wanted), ..self }
    }

    /// False if [`Self::only`] has left it out.
    pub fn is_wanted(&self, id: SpaceId) -> bool {
        self.wanted.as_ref().is_none_or(|wanted| wanted.contains(&id) || self.fixed_homes.contains_key(&id))
    }

    /// False after [`Self::without_tables`].
    pub fn has_tables(&self) -> bool {
        self.has_tables
    }

    /// `innodb_page_size`, which all tablespaces of a directory share.
    pub fn page_size(&self) -> PageSize {
        self.shared.page_size
    }

    /// Whether there are keys, so that whatever is spilled to disk may be secret.
    pub fn has_key_file(&self) -> bool {
        self.shared.keys.has_key_file()
    }

    /// The files among which the tablespaces lie.
    pub fn files(&self) -> Files<'_> {
        Files::new(&self.directory)
    }

    /// A tablespace that is open.
    pub fn space(&self, id: SpaceId) -> Result<Arc<Space>> {
        self.spaces.read().get(&id).cloned().ok_or_else(|| Problem::Unnamed(id).into())
    }

    /// All that are open, in order of id.
    pub fn open_spaces(&self) -> Vec<Arc<Space>> {
        let mut spaces: Vec<_> = self.spaces.read().values().cloned().collect();
        spaces.sort_by_key(|space| space.id());
        spaces
    }

    /// The system and undo tablespaces, in no order.
    pub fn fixed_spaces(&self) -> Vec<SpaceId> {
        self.fixed_homes.keys().copied().collect()
    }

    /// Whether this page of the system tablespace holds a copy of another.
    pub fn is_doublewrite(&self, number: PageNumber) -> bool {
        self.doublewrite.contains(number)
    }

    /// What the log has for a tablespace before this LSN does not count.
    pub fn void_before(&self, id: SpaceId) -> Lsn {
        if (!self.has_tables && !self.fixed_homes.contains_key(&id)) || !self.is_wanted(id) {
            return Lsn::MAX;
        }
        self.void_before.read().get(&id).copied().unwrap_or_default()
    }

    /// Whether none of a tablespace's changes count.
    pub fn is_dropped(&self, id: SpaceId) -> bool {
        self.void_before(id) == Lsn::MAX
    }

    /// Says that about so many pages of a tablespace are going to change, which decides how they are staged.
    pub fn expect_changes(&self, id: SpaceId, pages: u64) -> Result<()> {
        match self.space(id) {
            Ok(space) => space.expect_changes(pages),
            Err(_) => Ok(()),
        }
    }

    /// Says which staged pages the device can start on.
    pub fn expect_final(&self, pages: FinalPages) {
        self.shared.staging.expect_final(pages);
    }

    /// Does now what publishing would otherwise have to. No page may be staged meanwhile.
    pub fn copy_freed_pages(&self) -> Result<()> {
        for space in self.open_spaces() {
            space.copy_freed_pages()?;
        }
        Ok(())
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub(crate) fn directory(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock()
    }

    pub(crate) fn fixed_homes(&self) -> &HashMap<SpaceId, Vec<PathBuf>> {
        &self.fixed_homes
    }

    pub(crate) fn doublewrite(&self) -> &Doublewrite {
        &self.doublewrite
    }

    /// The LSNs that a doublewrite copy of a page of this tablespace may have.
    pub(crate) fn usable_copies(&self, id: SpaceId) -> RangeInclusive<Lsn> {
        self.void_before(id).max(*self.usable.start())..=*self.usable.end()
    }

    /// A usable copy of a tablespace's page 0 in the doublewrite buffer.
    pub(crate) fn spare_header(&self, id: SpaceId) -> Option<&[u8]> {
        self.doublewrite.first_page(id, &self.usable_copies(id))
    }

    /// How many of those have been used since this was last asked.
    pub(crate) fn take_repaired_headers(&self) -> u64 {
        self.repaired_headers.swap(0, Ordering::Relaxed)
    }

    pub(crate) fn make_void_before(&self, id: SpaceId, lsn: Lsn) {
        self.void_before.write().insert(id, lsn);
    }

    /// Closes a tablespace, and makes all its changes void.
    pub(crate) fn forget(&self, id: SpaceId) {
        self.spaces.write().remove(&id);
        self.make_void_before(id, Lsn::MAX);
    }

    /// Undoes [`Self::forget`], for a tablespace that an increment or its log has after all.
    pub(crate) fn remember(&self, id: SpaceId) {
        if self.is_dropped(id) {
            self.void_before.write().remove(&id);
        }
    }

    /// Notes that a tablespace has shrunk, so that its file ends up no longer than page 0 says.
    pub(crate) fn note_trimmed(&self, id: SpaceId) {
        self.trimmed.write().insert(id);
    }

    pub(crate) fn is_trimmed(&self, id: SpaceId) -> bool {
        self.trimmed.read().contains(&id)
    }

    fn add_fixed(&mut self, id: SpaceId, paths: &[PathBuf]) -> Result<()> {
        let directory = self.directory.get_mut();
        self.fixed_homes.insert(id, paths.iter().map(|path| directory.settle_fixed_file(path)).collect());
        self.add(id, Path::new(""), paths)?;
        Ok(())
    }

    /// Opens a table's file that is at its home.
    pub(crate) fn add_table(
        &self,
        directory: &Directory,
        id: SpaceId,
        table: &TablePath,
    ) -> Result<Arc<Space>> {
        let home = directory.home(table);
        self.add(id, &home, directory.overlay.source(&home).as_slice())
    }

    /// Reads page 0, or its doublewrite copy. With neither, the tablespace waits for redo to rebuild it.
    fn add(&self, id: SpaceId, home: &Path, paths: &[PathBuf]) -> Result<Arc<Space>> {
        let files = paths.iter().map(|path| self.shared.source_file(path)).collect::<Result<Vec<_>, _>>()?;
        let on_disk = match files.first() {
            Some(file) => file.read_page(PageNumber(0), self.page_size())?,
            None => Vec::new(),
        };
        let space = Arc::new(Space::new(id, home, files, &self.shared));
        if is_first_page(&on_disk) && SpaceHeader(&on_disk).space() == id {
            space.learn_first_page(&on_disk)?;
        } else if let Some(copy) = self.spare_header(id) {
            space.learn_first_page(copy)?;
            space.stage_stored(&[(PageNumber(0), copy)])?;
            self.repaired_headers.fetch_add(1, Ordering::Relaxed);
        }
        self.spaces.write().insert(id, Arc::clone(&space));
        Ok(space)
    }
}

/// Fails unless all files of the system tablespace exist.
fn first_system_file(paths: &[PathBuf]) -> Result<&Path> {
    if let Some(missing) = paths.iter().find(|path| !path.is_file()) {
        return Err(Problem::NoSystemTablespace(missing.clone()).into());
    }
    Ok(paths.first().ok_or(Problem::NoSystemTablespace(PathBuf::new()))?)
}
