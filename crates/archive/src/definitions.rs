//! Every version of the server's definition files: `recover-definitions.jsonl` lists them, and the folder
//! `recover-definitions` holds each content once, named by its SHA-1.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use recover_format::Lsn;
use recover_storage::{Context, Ownership, Storage, read_small_file};
use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};

use crate::error::{Error, Result};
use crate::side_file;
use crate::side_file::Appender;
use crate::statements::Witness;
use crate::watch::Watcher;

pub(crate) const LIST: &str = "recover-definitions.jsonl";
const CONTENTS: &str = "recover-definitions";
/// The most bytes that a definition file may have.
pub const LONGEST: u64 = 16 << 20;

/// One state of one definition file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    /// Relative to the data directory. It is a schema's folder if that was removed.
    pub path: PathBuf,
    /// `None` if the file was removed.
    content: Option<String>,
    /// The change came after the log had reached this LSN.
    pub after: Lsn,
    /// It came before the log had passed this one.
    pub seen: Lsn,
    /// When it was noticed, in milliseconds since 1970. Older archives lack this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<i64>,
    /// The archiver found it when it started, so the change can lie anywhere between those LSNs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unwatched: bool,
}

impl Version {
    /// Whether the file was gone in this state.
    pub fn is_removal(&self) -> bool {
        self.content.is_none()
    }
}

/// Whether a relative path is that of a `.frm`, `.par`, trigger or `db.opt` file, other than a work file.
pub fn is_definition(path: &Path) -> bool {
    let names: Vec<_> = path.to_str().unwrap_or_default().split('/').collect();
    let is_known = |file: &str| {
        file == "db.opt" || [".frm", ".par", ".TRG", ".TRN"].iter().any(|ending| file.ends_with(ending))
    };
    matches!(names[..], [schema, file] if is_known(file) && [schema, file].iter().all(|name| !name.is_empty() && !name.starts_with('.') && !name.starts_with("#sql")))
}

fn digest(bytes: &[u8]) -> String {
    Sha1::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The versions in an archive, by file, oldest first.
pub struct Versions {
    folder: PathBuf,
    /// By path, relative to the data directory.
    pub files: BTreeMap<PathBuf, Vec<Version>>,
    /// The removals of schemas' folders. Nothing else shows the end of a schema that has no `db.opt`.
    pub removed_folders: Vec<Version>,
}

impl Versions {
    /// `None` if the archive in `folder` has no list of definitions.
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        let mut files = BTreeMap::<_, Vec<_>>::new();
        let mut removed_folders = Vec::new();
        let visit = |version: Version| {
            if is_definition(&version.path) {
                files.entry(version.path.clone()).or_default().push(version);
            } else if version.is_removal() && is_definition(&version.path.join("db.opt")) {
                removed_folders.push(version);
            }
        };
        let found = side_file::read(&folder.join(LIST), visit)?;
        Ok(found.map(|_| Self { folder: folder.join(CONTENTS), files, removed_folders }))
    }

    /// Empty for a file that the archiver has never seen.
    pub fn of(&self, path: &Path) -> &[Version] {
        self.files.get(path).map_or(&[], Vec::as_slice)
    }

    /// Each removal of a `db.opt`: its schema, and an LSN by which the schema had been created again, if ever.
    pub fn schema_drops(&self) -> Vec<(String, &Version, Lsn)> {
        let mut drops = Vec::new();
        for (path, list) in self.files.iter().filter(|(path, _)| path.ends_with("db.opt")) {
            let schema = path.parent().unwrap_or(path).to_string_lossy();
            for (position, version) in list.iter().enumerate().filter(|(_, version)| version.is_removal()) {
                let recreation = list.get(position + 1).map_or(Lsn::MAX, |next| next.seen);
                drops.push((schema.to_string(), version, recreation));
            }
        }
        drops
    }

    /// The bytes of a version, checked against its SHA-1. `None` for a removal.
    pub fn content(&self, version: &Version) -> Result<Option<Vec<u8>>> {
        let Some(name) = &version.content else { return Ok(None) };
        let path = self.folder.join(name.replace('/', ""));
        let bytes = read_small_file(&path, LONGEST)?;
        if digest(&bytes) == *name {
            Ok(Some(bytes))
        } else {
            Err(Error::BadSideFile { path, line: 1, problem: "it does not have the SHA-1 that is its name" })
        }
    }
}

/// A file that differs from its last version.
pub(crate) struct Change {
    path: PathBuf,
    bytes: Option<Vec<u8>>,
}

pub(crate) struct Keeper {
    storage: Storage,
    datadir: PathBuf,
    contents: PathBuf,
    list: Appender,
    watcher: Watcher,
    statements: Witness,
    /// The digest of each file's last version.
    known: BTreeMap<PathBuf, String>,
    /// Inode and change time of files as last read, to spare reading them at each scan.
    stamps: BTreeMap<PathBuf, (u64, i64, i64)>,
    /// The schemas' folders at the last scan.
    folders: BTreeSet<PathBuf>,
    unwritten: BTreeMap<String, Vec<u8>>,
    /// The end of the log at the last two polls.
    ends: [Lsn; 2],
    has_polled: bool,
}

impl Keeper {
    pub(crate) fn open(storage: &Storage, datadir: &Path, folder: &Path, end: Lsn) -> Result<Self> {
        let contents = folder.join(CONTENTS);
        let mut known = BTreeMap::new();
        storage.create_directory(&contents, Ownership::of(folder)?)?;
        let list = Appender::open(storage, &folder.join(LIST), |version: Version| match version.content {
            Some(content) => drop(known.insert(version.path, content)),
            None => drop(known.remove(&version.path)),
        })?;
        let statements = Witness::open(storage, datadir, folder, end)?;
        let storage = storage.clone();
        let watcher = Watcher::new(datadir);
        let datadir = datadir.to_owned();
        Ok(Self {
            storage,
            datadir,
            contents,
            list,
            watcher,
            statements,
            known,
            stamps: BTreeMap::new(),
            folders: BTreeSet::new(),
            unwritten: BTreeMap::new(),
            ends: [end; 2],
            has_polled: false,
        })
    }

    pub(crate) fn wait(&self, duration: Duration) {
        self.watcher.wait(duration);
    }

    /// Every definition file there is or was. A schema may be dropped while it is listed.
    fn scan(&mut self) -> Result<BTreeSet<PathBuf>> {
        let mut paths: BTreeSet<_> = self.known.keys().cloned().collect();
        for schema in std::fs::read_dir(&self.datadir)
            .context("list", &self.datadir)?
            .flatten()
            .filter(|entry| entry.path().is_dir())
        {
            let name = PathBuf::from(schema.file_name());
            self.watcher.watch(&name);
            self.folders.insert(name.clone());
            match std::fs::read_dir(schema.path()) {
                Err(error)
                    if error.kind() == std::io::ErrorKind::NotFound || name == Path::new("lost+found") => {}
                entries => paths.extend(
                    entries
                        .context("list", &schema.path())?
                        .flatten()
                        .map(|entry| name.join(entry.file_name())),
                ),
            }
        }
        Ok(paths)
    }

    pub(crate) fn read_changes(&mut self) -> Result<Vec<Change>> {
        let (paths, is_scan) = match self.watcher.changed() {
            Some(paths) => (paths, false),
            None => (self.scan()?, true),
        };
        if is_scan || paths.contains(Path::new(recover_schema::ddl_log::FILE_NAME)) {
            self.watcher.watch_ddl_log();
            self.statements.look(&self.datadir, self.ends[0]);
        }
        let mut changes = Vec::new();
        if is_scan {
            let gone = self.folders.extract_if(.., |folder| !self.datadir.join(folder).is_dir());
            changes.extend(gone.map(|path| Change { path, bytes: None }));
        }
        for path in paths.into_iter().filter(|path| is_definition(path)) {
            let full = self.datadir.join(&path);
            let stamp = full
                .metadata()
                .ok()
                .map(|metadata| (metadata.ino(), metadata.ctime(), metadata.ctime_nsec()));
            if is_scan && stamp.is_some() && self.stamps.get(&path) == stamp.as_ref() {
                continue;
            }
            let bytes = match read_small_file(&full, LONGEST) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
                other => Some(other?),
            };
            // An empty file is one that is being written.
            if bytes.as_ref().is_none_or(|bytes| !bytes.is_empty())
                && bytes.as_deref().map(digest).as_ref() != self.known.get(&path)
            {
                changes.push(Change { path: path.clone(), bytes });
            }
            match stamp {
                Some(stamp) => drop(self.stamps.insert(path, stamp)),
                None => drop(self.stamps.remove(&path)),
            }
        }
        Ok(changes)
    }

    /// Notes changes that were read just before the log was read: for sure up to `end`, and at most up to `seen`.
    pub(crate) fn keep(&mut self, changes: Vec<Change>, end: Lsn, seen: Lsn) -> Result<()> {
        let time = Some(jiff::Timestamp::now().as_millisecond());
        let unwatched = !std::mem::replace(&mut self.has_polled, true);
        self.statements.keep(seen);
        for Change { path, bytes } in changes {
            let content = bytes.as_deref().map(digest);
            match &content {
                Some(content) => drop(self.known.insert(path.clone(), content.clone())),
                None => drop(self.known.remove(&path)),
            }
            self.unwritten.extend(content.clone().zip(bytes));
            // The poll before found no change, and that one came after the log had been read to here.
            self.list.push(&Version { path, content, after: self.ends[0], seen, time, unwatched });
        }
        self.ends = [self.ends[1], end];
        Ok(())
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        let has_contents = !self.unwritten.is_empty();
        for (name, bytes) in std::mem::take(&mut self.unwritten)
            .into_iter()
            .filter(|(name, _)| !self.contents.join(name).exists())
        {
            let unfinished = self.contents.join("unfinished");
            let file = self.storage.create(&unfinished, None)?;
            file.write(0, &bytes)?;
            file.sync()?;
            self.storage.rename(&unfinished, &self.contents.join(name))?;
        }
        if has_contents {
            self.storage.sync_directory(&self.contents)?;
        }
        self.statements.sync()?;
        self.list.sync()
    }
}
