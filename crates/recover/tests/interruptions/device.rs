//! A disk that dies at its Nth operation.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use recover_storage::{Device, Disk, Operation};

/// How to take back something that is not durable yet.
enum Unsynced {
    Content {
        file: File,
        length: u64,
        offset: u64,
        bytes: Vec<u8>,
    },
    /// The entry at `now` was at `before`, and a sync of `folder` would have settled that.
    Entry {
        folder: PathBuf,
        now: PathBuf,
        before: PathBuf,
    },
}

#[derive(Default)]
struct State {
    operations: u64,
    unsynced: Vec<Unsynced>,
}

pub(crate) struct Dying {
    last_operation: u64,
    /// Takes what is removed, so that it can come back.
    graveyard: PathBuf,
    state: Mutex<State>,
}

impl Dying {
    pub(crate) fn new(last_operation: u64, graveyard: &Path) -> Self {
        Self { last_operation, graveyard: graveyard.to_owned(), state: Mutex::default() }
    }

    pub(crate) fn has_died(&self) -> bool {
        self.state.lock().expect("no panic").operations > self.last_operation
    }

    /// Forgets the contents that were not synced, and the directory entries too if asked.
    pub(crate) fn lose_power(&self, loses_entries: bool) -> io::Result<()> {
        for change in self.state.lock().expect("no panic").unsynced.drain(..).rev() {
            match change {
                Unsynced::Content { file, length, offset, bytes } => {
                    file.write_all_at(&bytes, offset)?;
                    file.set_len(length)?;
                }
                // If it is gone, a later and durable change has moved it on.
                Unsynced::Entry { now, before, .. } if loses_entries && now.symlink_metadata().is_ok() => {
                    if before.parent().is_some_and(Path::exists) {
                        fs::rename(now, before)?;
                    }
                }
                Unsynced::Entry { .. } => {}
            }
        }
        Ok(())
    }
}

fn remember(file: &File, offset: u64, count: u64) -> io::Result<Unsynced> {
    let file = File::options().read(true).write(true).open(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    let length = file.metadata()?.len();
    let mut bytes = vec![0; count.min(length.saturating_sub(offset)) as usize];
    file.read_exact_at(&mut bytes, offset)?;
    Ok(Unsynced::Content { file, length, offset, bytes })
}

impl Device for Dying {
    fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()> {
        let state = &mut *self.state.lock().expect("no panic");
        if !matches!(operation, Operation::StartSync { .. }) {
            state.operations += 1;
        }
        if state.operations > self.last_operation {
            if let Operation::Write { file, offset, bytes } = operation
                && state.operations == self.last_operation + 1
            {
                state.unsynced.push(remember(file, offset, bytes.len() as u64)?);
                file.write_all_at(&bytes[..bytes.len() / 3], offset)?;
            }
            return Err(io::ErrorKind::StorageFull.into());
        }
        let grave = self.graveyard.join(state.operations.to_string());
        let entry = |home: &Path, now: &Path, before: &Path| Unsynced::Entry {
            folder: home.parent().unwrap_or(home).to_owned(),
            now: now.to_owned(),
            before: before.to_owned(),
        };
        match operation {
            Operation::Write { file, offset, bytes } => {
                state.unsynced.push(remember(file, offset, bytes.len() as u64)?)
            }
            Operation::Copy { file, offset, length, .. } | Operation::Erase { file, offset, length } => {
                state.unsynced.push(remember(file, offset, length)?);
            }
            Operation::SetLength { file, length } => state.unsynced.push(remember(file, length, u64::MAX)?),
            Operation::Sync { file: synced } => {
                let inode = |file: &File| file.metadata().map(|metadata| metadata.ino()).ok();
                state.unsynced.retain(|change| !matches!(change, Unsynced::Content { file, .. } if inode(file) == inode(synced)));
            }
            Operation::SyncDirectory => {
                state
                    .unsynced
                    .retain(|change| !matches!(change, Unsynced::Entry { folder, .. } if folder == path));
            }
            Operation::CreateFile | Operation::CreateDirectory => {
                Disk.perform(path, operation)?;
                state.unsynced.push(entry(path, path, &grave));
                return Ok(());
            }
            Operation::Remove
                if path.is_file() || path.read_dir().is_ok_and(|mut all| all.next().is_none()) =>
            {
                fs::rename(path, &grave)?;
                state.unsynced.push(entry(path, &grave, path));
                return Ok(());
            }
            Operation::Rename { to } if path.exists() => {
                if to.is_file() {
                    fs::rename(to, &grave)?;
                    state.unsynced.push(entry(to, &grave, to));
                }
                state.unsynced.push(entry(to, to, path));
            }
            _ => {}
        }
        Disk.perform(path, operation)
    }
}
