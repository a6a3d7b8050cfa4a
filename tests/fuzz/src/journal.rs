//! The journal of an interrupted run, which is read and then carried out.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use recover_datadir::Locations;
use recover_datadir::publish::find_interrupted;
use recover_format::checksum::{crc, crc_append};
use recover_storage::{Device, Disk, Operation, Storage};
use serde_json::Value;

use crate::input::{Folder, parts};

/// The slots before it are all zeros.
const MANIFEST_OFFSET: u64 = 2 << 20;
const LARGEST_FILE: u64 = 16 << 20;

/// A small disk that panics before anything outside one folder is changed.
struct Fence(PathBuf);

impl Fence {
    fn check(&self, path: &Path) {
        let is_inside = path.starts_with(&self.0) && !path.iter().any(|part| part == "..");
        assert!(is_inside, "{path:?} is outside the copy");
    }
}

impl Device for Fence {
    fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()> {
        match operation {
            Operation::SyncDirectory | Operation::Sync { .. } | Operation::Reserve { .. } => return Ok(()),
            Operation::SetLength { length, .. } if length > LARGEST_FILE => {
                return Err(io::ErrorKind::StorageFull.into());
            }
            Operation::Rename { to } => self.check(to),
            _ => {}
        }
        self.check(path);
        Disk.perform(path, operation)
    }

    fn create_directories(&self, path: &Path) -> io::Result<()> {
        self.check(path);
        Disk.create_directories(path)
    }
}

/// The parts are the manifest, and bytes that replace the start of a correct header.
pub(crate) fn journal(input: &[u8]) -> bool {
    let [manifest, header_start] = parts(input);
    let manifest = mend_checksums(manifest).unwrap_or_else(|| manifest.to_vec());
    let mut header = b"recover journal\n".to_vec();
    header.extend(1u32.to_be_bytes());
    header.extend(MANIFEST_OFFSET.to_be_bytes());
    header.extend((manifest.len() as u64).to_be_bytes());
    header.extend(crc(&manifest).to_be_bytes());

    let folder = Folder::new();
    let datadir = &folder.path;
    let prepare = || {
        let file = File::create(datadir.join("recover.journal"))?;
        file.write_all_at(&header, 0)?;
        file.write_all_at(header_start, 0)?;
        file.write_all_at(&manifest, MANIFEST_OFFSET)?;
        fs::create_dir(datadir.join("shop"))
    };
    prepare().expect("room for a journal");
    for name in ["ib_logfile0.recovering", "ibdata1", "shop/customers.ibd", "shop/orders.ibd"] {
        folder.write(name, b"");
    }
    let locations = Locations {
        datadir: datadir.clone(),
        system_files: vec![datadir.join("ibdata1")],
        undo_directory: datadir.clone(),
        log_directory: datadir.clone(),
        table_folders: Vec::new(),
    };
    let storage = Storage::new(Arc::new(Fence(datadir.clone())));
    find_interrupted(&storage, &locations).expect("its log is renamed").finish().is_ok()
}

/// Gives each run of pages the checksum that it has if they are all zeros.
fn mend_checksums(manifest: &[u8]) -> Option<Vec<u8>> {
    const PAGES: usize = 2;
    const CHECKSUM: usize = 3;
    let mut manifest: Value = serde_json::from_slice(manifest).ok()?;
    for file in manifest.get_mut("data_files")?.as_array_mut()? {
        let page_size = file.get("page_size")?.as_u64()?.min(64 << 10);
        let page_crc = crc(&vec![0; page_size as usize]).to_be_bytes();
        for run in file.get_mut("runs")?.as_array_mut()? {
            let pages = run.get(PAGES)?.as_u64()?.min(1024);
            *run.get_mut(CHECKSUM)? = (0..pages).fold(0, |sum, _| crc_append(sum, &page_crc)).into();
        }
    }
    serde_json::to_vec(&manifest).ok()
}
