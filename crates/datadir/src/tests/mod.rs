//! Directories that are made up, so that no server is needed.

mod bad_sectors;
mod overlay;
mod publishing;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use proptest::test_runner::{Config, RngSeed};
use recover_format::checksum::seal;
use recover_format::page::{BODY, PageHeader, SpaceHeader, TRAILER};
use recover_format::{Lsn, PageNumber, SpaceFlags, SpaceId};
use recover_log::{CleanLog, LOG_FILE_NAME};
use recover_storage::Storage;

use crate::{Locations, Provenance, Setup, StagingPlace, Tablespaces};

const PAGE_SIZE: usize = 4096;
const FULL_CRC32_4K: u32 = 0x13;
/// Of each made-up tablespace.
const PAGES: u32 = 12;
const LOG_END: Lsn = Lsn(20_000);

/// The contents of files, by their paths within a directory.
type Contents = BTreeMap<PathBuf, Vec<u8>>;

fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(12), failure_persistence: None, ..Config::default() }
}

/// A sealed page whose body is all `value`, unless it is page 0.
fn page(space: SpaceId, number: u32, value: u8) -> Vec<u8> {
    let mut page = vec![0; PAGE_SIZE];
    PageHeader(&mut page[..]).initialise(space.page(PageNumber(number)));
    if number == 0 {
        let mut header = SpaceHeader(&mut page[..]);
        header.set_space(space);
        header.set_size(PAGES);
        header.set_flag_bits(FULL_CRC32_4K);
    } else {
        page[BODY..PAGE_SIZE - TRAILER].fill(value);
    }
    seal(&mut page, SpaceFlags::new(FULL_CRC32_4K).unwrap());
    page
}

fn tablespace(space: SpaceId) -> Vec<u8> {
    (0..PAGES).flat_map(|number| page(space, number, 0)).collect()
}

/// Writes `contents` and a log that is never read.
fn write_directory(datadir: &Path, contents: &Contents) {
    for (path, bytes) in contents {
        std::fs::create_dir_all(datadir.join(path).parent().unwrap()).unwrap();
        std::fs::write(datadir.join(path), bytes).unwrap();
    }
    std::fs::write(datadir.join(LOG_FILE_NAME), "old log").unwrap();
}

/// All files but the log.
fn read_directory(datadir: &Path) -> Contents {
    let mut contents = Contents::new();
    let mut folders = vec![datadir.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path);
            } else if !path.ends_with(LOG_FILE_NAME) {
                contents
                    .insert(path.strip_prefix(datadir).unwrap().to_owned(), std::fs::read(&path).unwrap());
            }
        }
    }
    contents
}

fn locations(datadir: &Path) -> Locations {
    Locations {
        datadir: datadir.to_owned(),
        system_files: vec![datadir.join("ibdata1")],
        undo_directory: datadir.to_owned(),
        log_directory: datadir.to_owned(),
        table_folders: Vec::new(),
    }
}

/// For a run in place.
fn setup(datadir: &Path, storage: Storage) -> Setup {
    Setup {
        locations: locations(datadir),
        storage,
        keys: Arc::default(),
        staging: StagingPlace::Journal(datadir.to_owned()),
        smallest_replaced: 0,
        output: None,
        provenance: Provenance::default(),
        skip_rule: None,
    }
}

fn open(setup: Setup) -> Tablespaces {
    Tablespaces::open(setup, Lsn(0)..=LOG_END, LOG_END).unwrap()
}

fn clean_log() -> CleanLog {
    CleanLog::new(LOG_END, "test")
}
