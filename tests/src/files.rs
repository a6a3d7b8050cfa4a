//! Scratch directories, and copying and comparing data directories.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use tempfile::TempDir;
use walkdir::WalkDir;

/// The root of the cargo workspace.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the package is inside the workspace")
}

/// Cargo's target directory, which also holds our caches.
pub fn target_directory() -> PathBuf {
    workspace().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// A new temporary directory: under `RECOVER_SCRATCH` if set, else in memory if there is room.
pub fn scratch() -> Result<TempDir> {
    // Containers often have a /dev/shm of only 64 MiB.
    let roomy = |path: &&str| rustix::fs::statvfs(*path).is_ok_and(|it| it.f_bavail * it.f_frsize > 2 << 30);
    let parent = std::env::var_os("RECOVER_SCRATCH")
        .map(PathBuf::from)
        .or_else(|| Some("/dev/shm").filter(roomy).map(PathBuf::from))
        .unwrap_or_else(std::env::temp_dir);
    tempfile::Builder::new()
        .prefix("recover-test-")
        .tempdir_in(&parent)
        .with_context(|| format!("creating a directory in {}", parent.display()))
}

/// The regular files under `root`, relative to it and sorted.
pub fn list_files(root: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in WalkDir::new(root).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() {
            files.push(entry.path().strip_prefix(root)?.to_owned());
        }
    }
    Ok(files)
}

/// The folder beside a data directory for the files that a server keeps elsewhere.
pub fn outside(datadir: &Path) -> PathBuf {
    datadir.with_added_extension("outside")
}

/// An option with `{datadir}` and `{outside}` replaced by the folders of one copy.
pub(crate) fn for_copy(option: &str, datadir: &Path) -> Result<String> {
    let datadir = std::path::absolute(datadir)?;
    Ok(option
        .replace("{datadir}", &datadir.to_string_lossy())
        .replace("{outside}", &outside(&datadir).to_string_lossy()))
}

/// Replaces `to` with a copy of a data directory, and does the same for its [`outside`] folder.
pub fn copy_datadir(from: &Path, to: &Path) -> Result<()> {
    for folder in [to, &outside(to)].into_iter().filter(|folder| folder.exists()) {
        fs::remove_dir_all(folder)?;
    }
    if outside(from).exists() {
        copy_directory(&outside(from), &outside(to))?;
    }
    copy_directory(from, to)
}

/// Copies a directory tree. Runs of zeros become holes.
pub fn copy_directory(from: &Path, to: &Path) -> Result<()> {
    let mut buffer = vec![0; 1 << 16];
    for entry in WalkDir::new(from) {
        let entry = entry?;
        let destination = to.join(entry.path().strip_prefix(from)?);
        if entry.file_type().is_dir() {
            fs::create_dir_all(&destination)?;
        } else {
            copy_sparse(entry.path(), &destination, &mut buffer)
                .with_context(|| format!("copying {}", entry.path().display()))?;
        }
    }
    Ok(())
}

fn copy_sparse(from: &Path, to: &Path, buffer: &mut [u8]) -> Result<()> {
    let (mut source, destination) = (File::open(from)?, File::create(to)?);
    let mut offset = 0;
    loop {
        let length = source.read(buffer)?;
        if length == 0 {
            return Ok(destination.set_len(offset)?);
        }
        if !is_zero(&buffer[..length]) {
            destination.write_all_at(&buffer[..length], offset)?;
        }
        offset += length as u64;
    }
}

/// Whether every byte is zero.
pub fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    bytes.chunks(ZEROS.len()).all(|chunk| chunk == &ZEROS[..chunk.len()])
}

/// Checksum, time of change, owner and mode of every file of a directory.
#[derive(Debug)]
pub struct Fingerprint(BTreeMap<PathBuf, (u64, SystemTime, [u32; 3])>);

impl Fingerprint {
    /// Reads everything under `root`.
    pub fn of(root: &Path) -> Result<Self> {
        let mut files = BTreeMap::new();
        for name in list_files(root)? {
            let path = root.join(&name);
            let metadata = fs::metadata(&path)?;
            let access = [metadata.uid(), metadata.gid(), metadata.mode()];
            files.insert(name, (content_hash(&fs::read(&path)?), metadata.modified()?, access));
        }
        Ok(Self(files))
    }

    /// The files that differ, or that only one side has.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let added = other.0.keys().filter(|name| !self.0.contains_key(*name));
        let changed = self.0.keys().filter(|name| self.0.get(*name) != other.0.get(*name));
        changed.chain(added).map(|name| name.display().to_string()).collect()
    }
}

/// Not CRC-32C: a page that ends in its own CRC-32C could change without changing that of the file.
pub(crate) fn content_hash(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}
