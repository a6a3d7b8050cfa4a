//! One tablespace as its files have it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use parking_lot::RwLock;
use recover_crypto::Keys;
use recover_format::checksum::is_zero;
use recover_format::page::{PageHeader, SpaceHeader};
use recover_format::{Lsn, Malformed, PageNumber, PageSize, SpaceFlags, SpaceId, ensure};
use recover_storage::Storage;

use crate::codec::{Codec, Fault, Origin};
use crate::data_files::DataFiles;
use crate::encryption::Encryption;
use crate::error::{BLANK_FIRST_PAGE, Error, Problem, Result};
use crate::first_page::{find_page_size, read_first_page};
use crate::source::SourceFile;

/// The state of a page as it is stored. Telling it needs no key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoredPage {
    /// It has never been written, or has been wiped.
    Blank,
    /// Its checksum is right, and its last change ended at this LSN.
    Intact(Lsn),
    /// Its checksum is wrong. With the LSN in its header, if that is the header of this page.
    Torn(Option<Lsn>),
}

/// The files of one tablespace (`fil_space_t`), and what its page 0 says. Every buffer given to it has the
/// full page size, of which a `ROW_FORMAT=COMPRESSED` frame fills only the start.
pub struct Tablespace {
    id: SpaceId,
    path: PathBuf,
    files: DataFiles,
    page_size: PageSize,
    keys: Arc<Keys>,
    /// Unknown until redo has rebuilt page 0, if that is not on disk.
    codec: RwLock<Option<Arc<Codec>>>,
    size: AtomicU32,
    is_in_increment: AtomicBool,
}

impl Tablespace {
    /// Opens a tablespace of one file, such as an `.ibd` file, by itself. Its page 0 must be intact.
    pub fn open(storage: &Storage, path: &Path, keys: &Arc<Keys>) -> Result<Self> {
        let file = SourceFile::new(storage, path)?;
        let page_size = find_page_size(&file)?;
        let first_page = read_first_page(&file, page_size)?;
        let tablespace = Self::new(SpaceHeader(&first_page).space(), path, vec![file], page_size, keys);
        tablespace.learn_first_page(&first_page)?;
        Ok(tablespace)
    }

    /// A tablespace whose pages can be read once it has [learned](Self::learn_first_page) its page 0, from
    /// wherever that comes. Messages call it `home` if it has no file.
    pub fn new(
        id: SpaceId,
        home: &Path,
        files: Vec<SourceFile>,
        page_size: PageSize,
        keys: &Arc<Keys>,
    ) -> Self {
        Self {
            id,
            path: files.first().map_or(home, SourceFile::path).to_owned(),
            files: DataFiles(files),
            page_size,
            keys: Arc::clone(keys),
            codec: RwLock::new(None),
            size: AtomicU32::new(0),
            is_in_increment: AtomicBool::new(false),
        }
    }

    /// The id by which the log and the dictionary know it.
    pub fn id(&self) -> SpaceId {
        self.id
    }

    /// Its name in messages: that of its first file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What it is read from.
    pub fn files(&self) -> &DataFiles {
        &self.files
    }

    /// The size of the buffers that it takes.
    pub fn page_size(&self) -> PageSize {
        self.page_size
    }

    /// In pages, as page 0 last said (`FSP_SIZE`). After a crash the files can be shorter.
    pub fn size(&self) -> u32 {
        self.size.load(Ordering::Relaxed)
    }

    /// How many whole pages the files hold.
    pub fn pages_on_disk(&self) -> Result<u32> {
        Ok(self.files.whole_pages(self.flags()?.physical_size()))
    }

    /// The flags on page 0. Fails while that is unknown.
    pub fn flags(&self) -> Result<SpaceFlags> {
        Ok(self.codec()?.flags())
    }

    /// How its pages are stored. Fails while page 0 is unknown.
    pub fn codec(&self) -> Result<Arc<Codec>> {
        match self.codec.read().clone() {
            Some(codec) => Ok(codec),
            None if self.is_only_from_increments() => Err(self.truncated(PageNumber(0))),
            None => Err(self.bad_header(BLANK_FIRST_PAGE)),
        }
    }

    /// Takes flags, size and encryption from a version of page 0. Returns whether that changes the codec.
    pub fn learn_first_page(&self, page: &[u8]) -> Result<bool> {
        let flags = self.check_first_page(page).map_err(|problem| self.bad_header(problem))?;
        let encryption = Encryption::read(page, flags);
        self.size.store(SpaceHeader(page).size(), Ordering::Relaxed);
        let mut codec = self.codec.write();
        if codec.as_ref().is_some_and(|codec| codec.is_made_from(flags, encryption)) {
            return Ok(false);
        }
        *codec = Some(Arc::new(Codec::new(flags, encryption, &self.keys)));
        Ok(true)
    }

    fn check_first_page(&self, page: &[u8]) -> Result<SpaceFlags, Malformed> {
        let flags = SpaceHeader(page).flags()?;
        ensure(flags.page_size() == self.page_size, "its page size is not the directory's")?;
        ensure(SpaceHeader(page).space() == self.id, "it names another tablespace")?;
        Ok(flags)
    }

    /// Reads one page from the files, verifies it and makes it plain.
    pub fn read(&self, number: PageNumber, page: &mut [u8]) -> Result<()> {
        let size = self.flags()?.physical_size();
        self.files.read(number, size, &mut [page])?;
        page[size..].fill(0);
        self.decode(number, page, || Origin::Server)
    }

    /// Verifies a stored page and makes it plain. `origin` is asked only if the tablespace has encryption.
    pub fn decode(&self, number: PageNumber, page: &mut [u8], origin: impl FnOnce() -> Origin) -> Result<()> {
        let codec = self.codec()?;
        let size = codec.flags().physical_size();
        let page = &mut page[..size];
        let decoded = if is_zero(page) {
            Err(Malformed("it is all zeros, but in use").into())
        } else {
            codec.decode(self.id.page(number), page, origin_for(&codec, origin))
        };
        let Err(fault) = decoded else { return Ok(()) };
        let place = self.files.locate(number, size);
        let is_past_end = place.is_some_and(|place| place.offset + size as u64 > place.file.length());
        if is_past_end || (self.is_only_from_increments() && is_zero(page)) {
            return Err(self.truncated(number));
        }
        Err(self.fault(number, fault))
    }

    /// Whether a stored page has the right checksum. This may change its bytes.
    pub fn is_intact(
        &self,
        number: PageNumber,
        page: &mut [u8],
        origin: impl FnOnce() -> Origin,
    ) -> Result<bool> {
        let codec = self.codec()?;
        let page = &mut page[..codec.flags().physical_size()];
        Ok(codec.is_intact(self.id.page(number), page, origin_for(&codec, origin)))
    }

    /// What state a stored page is in. This may change its bytes.
    pub fn examine(
        &self,
        number: PageNumber,
        page: &mut [u8],
        origin: impl FnOnce() -> Origin,
    ) -> Result<StoredPage> {
        if is_zero(page) {
            return Ok(StoredPage::Blank);
        }
        let lsn = PageHeader(&*page).lsn();
        let has_own_number = PageHeader(&*page).number() == number;
        Ok(if self.is_intact(number, page, origin)? {
            StoredPage::Intact(lsn)
        } else if has_own_number {
            StoredPage::Torn(Some(lsn))
        } else {
            StoredPage::Torn(None)
        })
    }

    /// Notes that an incremental backup has pages for it. If it has no file, that backup is then blamed for
    /// a missing page.
    pub fn note_increment(&self) {
        self.is_in_increment.store(true, Ordering::Relaxed);
    }

    fn is_only_from_increments(&self) -> bool {
        self.files.all().is_empty() && self.is_in_increment.load(Ordering::Relaxed)
    }

    fn bad_header(&self, problem: Malformed) -> Error {
        Problem::BadHeader { path: self.path.clone(), problem }.into()
    }

    /// The error for a page whose contents make no sense.
    #[cold]
    pub fn damaged(&self, number: PageNumber, problem: impl ToString) -> Error {
        let place = self.flags().ok().and_then(|flags| self.files.locate(number, flags.physical_size()));
        let path = place.map_or(self.path(), |place| place.file.path()).to_owned();
        Problem::Damaged { path, page: self.id.page(number), problem: problem.to_string(), owner: None }
            .into()
    }

    /// The error for a page that the codec has refused.
    #[cold]
    pub fn fault(&self, number: PageNumber, fault: Fault) -> Error {
        match fault {
            Fault::Malformed(problem) => self.damaged(number, problem),
            Fault::Key(problem) => Problem::Key { path: self.path.clone(), problem }.into(),
        }
    }

    /// The error for a page in use that the files lack.
    pub fn truncated(&self, number: PageNumber) -> Error {
        let page = self.id.page(number);
        if self.is_only_from_increments() {
            return Problem::NotInBackup { path: self.path.clone(), page }.into();
        }
        let last = self.files.all().last();
        let path = last.map_or(self.path(), SourceFile::path).to_owned();
        Problem::Truncated { path, page, length: last.map_or(0, SourceFile::length) }.into()
    }
}

/// The origin matters only with encryption, so other pages are spared the cost of finding it out.
fn origin_for(codec: &Codec, origin: impl FnOnce() -> Origin) -> Origin {
    if codec.has_encryption() { origin() } else { Origin::Server }
}
