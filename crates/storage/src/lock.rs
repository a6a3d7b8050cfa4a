//! The locks that keep a server, or a second run, away from a directory.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::Path;

use crate::error::{Context, FileError};

/// What the holder of a lock is going to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Others may read meanwhile.
    Read,
    /// Nobody else may hold the lock.
    Write,
}

/// Locks that are held until this is dropped. Each method returns false if someone else is in the way.
#[derive(Default)]
pub struct Locks(Vec<File>);

impl Locks {
    /// Locks a directory against other runs. Readers may share it.
    pub fn lock_directory(&mut self, path: &Path, access: Access) -> Result<bool, FileError> {
        let directory = File::open(path).context("open", path)?;
        let attempt = match access {
            Access::Read => directory.try_lock_shared(),
            Access::Write => directory.try_lock(),
        };
        match attempt {
            Err(TryLockError::WouldBlock) => return Ok(false),
            // NFS cannot lock a directory. The locks on the files still hold there.
            Ok(()) | Err(TryLockError::Error(_)) => self.0.push(directory),
        }
        Ok(true)
    }

    /// Takes a lock that conflicts with the one a server takes on this file, if the file exists.
    pub fn lock_file(&mut self, path: &Path, access: Access) -> Result<bool, FileError> {
        let writes = access == Access::Write;
        let file = match OpenOptions::new().read(true).write(writes).open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(true),
            other => other.context(if writes { "open for writing" } else { "open" }, path)?,
        };
        match set_lock(&file, if writes { libc::F_WRLCK } else { libc::F_RDLCK }) {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::PermissionDenied) => {
                return Ok(false);
            }
            other => other.context("lock", path)?,
        }
        self.0.push(file);
        Ok(true)
    }
}

impl Drop for Locks {
    /// Closing would not do: a child that another thread is just starting has copies of the descriptors.
    fn drop(&mut self) {
        for file in &self.0 {
            let _ = (file.unlock(), set_lock(file, libc::F_UNLCK));
        }
    }
}

/// An open file description lock on the whole file. Unlike a classic one, it outlives the closing of other descriptors.
#[allow(unsafe_code)]
fn set_lock(file: &File, kind: libc::c_int) -> io::Result<()> {
    let request =
        libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: 0, l_len: 0, l_pid: 0 };
    // SAFETY: the descriptor is open, and `request` is the structure that this command reads.
    let result = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &request) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(test)]
mod tests {
    use super::{Access, Locks};

    #[test]
    fn a_copy_of_a_descriptor_does_not_keep_its_lock() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("ibdata1");
        std::fs::write(&file, b"").unwrap();
        let take = |locks: &mut Locks| {
            [locks.lock_directory(folder.path(), Access::Write), locks.lock_file(&file, Access::Write)]
                .map(Result::unwrap)
        };
        let mut first = Locks::default();
        assert_eq!(take(&mut first), [true, true]);
        let _copies: Vec<_> = first.0.iter().map(|file| file.try_clone().unwrap()).collect();
        assert_eq!(take(&mut Locks::default()), [false, false]);
        drop(first);
        assert_eq!(take(&mut Locks::default()), [true, true]);
    }
}
