//! Everything that a command goes by, resolved once before it starts.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use recover_crypto::Keys;
use recover_datadir::Locations;
use recover_storage::{Access, Storage};

use crate::binlog::BinlogSettings;
use crate::error::{Place, Result};
use crate::locate::{canonical, locate_output};
use crate::option_file::{Entry, Reader};
use crate::packed::refuse_packed;
use crate::resolver::Resolver;
use crate::{Budget, Destination, Options, Request, binlog, resolver};

/// With the length from which the server takes the start of each name for all of it.
const WANTED: &[(&str, usize)] = &[
    (resolver::DATADIR, 5),
    (resolver::DATA_FILE_PATH, 18),
    (resolver::DATA_HOME, 13),
    (resolver::UNDO_DIRECTORY, 13),
    (resolver::LOG_DIRECTORY, 12),
    (resolver::PAGE_SIZE, 13),
    (resolver::CHECKSUMS, 18),
    (resolver::KEY_FILE, 25),
    (resolver::KEY_SECRET, 25),
    (resolver::KEY_MODE, 21),
    (resolver::ARIA_LOG_DIRECTORY, 10),
    (binlog::LOG_BIN, 7),
    (binlog::INDEX, 9),
    (binlog::BASE_NAME, 6),
    (binlog::ROLE, 6),
];
const BACKUP_OPTIONS: &str = "backup-my.cnf";

/// What a command does with the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// It recovers a copy, to [`Options::destination`].
    Recover,
    /// It only looks at a copy.
    Look,
    /// It reads the log of a running server.
    Archive,
}

/// The [`Options`], joined with the option files and checked against the file system.
#[derive(Clone)]
pub struct Settings {
    /// What the result is to hold.
    pub request: Request,
    /// Where it goes. A directory's path is absolute.
    pub destination: Destination,
    /// Where InnoDB's files are.
    pub locations: Locations,
    /// For encrypted pages and log.
    pub keys: Arc<Keys>,
    /// What an option file says the page size is, and where it says so.
    pub page_size: Option<(u64, Place)>,
    /// What the option files say of the binary log.
    pub binlog: BinlogSettings,
    /// Where Aria's log and control file are. `None` if that is outside the copy.
    pub aria_log_directory: Option<PathBuf>,
    /// How the memory is divided.
    pub budget: Budget,
    /// `None` stands for one for each processor.
    pub threads: Option<NonZeroUsize>,
    /// For spills, and the pages of a dry run.
    pub temporary_folder: PathBuf,
    /// What files are read and written through.
    pub storage: Storage,
    /// What was passed over in the option files.
    pub warnings: Vec<String>,
}

impl Settings {
    /// Reads the option files and the key file, and finds the folders.
    pub fn resolve(options: &Options, purpose: Purpose) -> Result<Self> {
        if purpose != Purpose::Archive {
            refuse_packed(options)?;
        }
        let datadir = canonical(&options.datadir)?;
        let mut reader = Reader::new(WANTED);
        if datadir.join(BACKUP_OPTIONS).is_file() {
            reader.read(&datadir.join(BACKUP_OPTIONS), 0)?;
        }
        if let Some(path) = &options.defaults_file {
            reader.read(path, 0)?;
        }
        let release = find_release(options, &datadir, &reader.entries)?;
        let mut resolver = resolver_for(release.as_deref(), options, &datadir, &reader.entries);
        // A dry run refuses what the run in place would.
        if purpose == Purpose::Recover && !matches!(options.destination, Destination::Directory(_)) {
            resolver.access = Access::Write;
        }
        let mut warnings = reader.warnings.clone();
        let keys = Arc::new(resolver.keys(&mut warnings)?);
        warnings.extend(resolver.warn_of_checksums());
        let locations = resolver.locations()?;
        let page_size = resolver.page_size()?;
        let destination = match &options.destination {
            _ if purpose != Purpose::Recover => Destination::DryRun,
            Destination::Directory(path) => Destination::Directory(locate_output(path, &locations)?),
            other => other.clone(),
        };
        Ok(Self {
            request: Request::new(options),
            destination,
            locations,
            keys,
            page_size,
            binlog: resolver.binlog(),
            aria_log_directory: resolver.aria_log_directory(),
            budget: Budget::new(options.memory),
            threads: options.threads,
            temporary_folder: options.temp_dir.clone().unwrap_or_else(std::env::temp_dir),
            storage: options.storage.clone(),
            warnings,
        })
    }

    /// The settings for another run on the same files, such as the trial of a target before it is advised.
    pub fn asking(&self, request: Request) -> Self {
        Self { request, ..self.clone() }
    }

    /// The new directory that the result goes to, if any.
    pub fn output(&self) -> Option<&Path> {
        match &self.destination {
            Destination::Directory(path) => Some(path),
            Destination::InPlace | Destination::DryRun => None,
        }
    }

    /// Whether the directory itself is to be changed.
    pub fn is_in_place(&self) -> bool {
        self.destination == Destination::InPlace
    }
}

/// Goes by the entries that a server of this release reads.
fn resolver_for<'a>(
    release: Option<&str>,
    options: &'a Options,
    datadir: &Path,
    entries: &'a [Entry],
) -> Resolver<'a> {
    let read = entries.iter().filter(|entry| entry.release.is_none() || entry.release.as_deref() == release);
    let entries = read.map(|entry| (entry.name, entry)).collect();
    Resolver { options, datadir: datadir.to_owned(), entries, access: Access::Read }
}

/// The release that wrote the log, if a group such as `[mariadb-10.11]` makes that matter. The group itself may say
/// where that log is.
fn find_release(options: &Options, datadir: &Path, entries: &[Entry]) -> Result<Option<String>> {
    let mut of_one_release = entries.iter().filter(|entry| entry.release.is_some());
    for entry in of_one_release.clone() {
        let found = resolver_for(entry.release.as_deref(), options, datadir, entries).find_release();
        if found.is_some() {
            return Ok(found);
        }
    }
    match of_one_release.next() {
        Some(entry) => Err(entry
            .place
            .refuse("its group is for one release only, and the log does not say which release wrote it")),
        None => Ok(None),
    }
}
