//! The operations that change a file system, and the device that really performs them.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};
use rustix::io::Errno;

#[derive(Clone, Copy, Debug)]
pub enum Operation<'a> {
    /// Makes an empty file where there is none.
    CreateFile,
    CreateDirectory,
    /// Removes a file, a link or an empty directory.
    Remove,
    Rename {
        to: &'a Path,
    },
    SyncDirectory,
    Write {
        file: &'a File,
        offset: u64,
        bytes: &'a [u8],
    },
    /// Copies bytes from the same position of another file.
    Copy {
        file: &'a File,
        source: &'a File,
        offset: u64,
        length: u64,
    },
    /// Makes a range read as zeros, without using space if the file system can.
    Erase {
        file: &'a File,
        offset: u64,
        length: u64,
    },
    SetLength {
        file: &'a File,
        length: u64,
    },
    /// Asks for blocks up to `length` to be set aside in one piece. It promises nothing.
    Reserve {
        file: &'a File,
        length: u64,
    },
    /// Asks for write-back to begin. It promises nothing.
    StartSync {
        file: &'a File,
        offset: u64,
        length: u64,
    },
    Sync {
        file: &'a File,
    },
}

pub trait Device: Send + Sync {
    fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()>;
}

/// The real file system.
pub struct Disk;

impl Device for Disk {
    fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()> {
        match operation {
            Operation::CreateFile => {
                OpenOptions::new().write(true).create_new(true).mode(0o600).open(path).map(drop)
            }
            Operation::CreateDirectory => DirBuilder::new().mode(0o700).create(path),
            Operation::Remove if fs::symlink_metadata(path)?.is_dir() => fs::remove_dir(path),
            Operation::Remove => fs::remove_file(path),
            Operation::Rename { to } => fs::rename(path, to),
            Operation::SyncDirectory => File::open(path)?.sync_all(),
            Operation::Write { file, offset, bytes } => file.write_all_at(bytes, offset),
            Operation::Copy { file, source, offset, length } => copy(source, file, offset, length),
            Operation::Erase { file, offset, length } => erase(file, offset, length),
            Operation::SetLength { file, length } => file.set_len(length),
            Operation::Reserve { file, length } => {
                let _ = fallocate(file, FallocateFlags::KEEP_SIZE, 0, length);
                Ok(())
            }
            Operation::StartSync { file, offset, length } => {
                // This advice starts write-back of dirty pages, and drops only those already clean.
                let _ = fadvise(file, offset, NonZeroU64::new(length), Advice::DontNeed);
                Ok(())
            }
            Operation::Sync { file } => file.sync_all(),
        }
    }
}

const BUFFER_SIZE: u64 = 1 << 20;

fn erase(file: &File, offset: u64, length: u64) -> io::Result<()> {
    match fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => {
            let zeros = vec![0; length.min(BUFFER_SIZE) as usize];
            (0..length).step_by(BUFFER_SIZE as usize).try_for_each(|done| {
                file.write_all_at(&zeros[..(length - done).min(BUFFER_SIZE) as usize], offset + done)
            })
        }
        other => Ok(other?),
    }
}

fn copy(source: &File, target: &File, mut offset: u64, length: u64) -> io::Result<()> {
    let end = offset + length;
    // The kernel shares the blocks where the file system has reflinks.
    while offset < end {
        let (mut from, mut to) = (offset, offset);
        let wanted = (end - offset).min(1 << 30) as usize;
        match rustix::fs::copy_file_range(source, Some(&mut from), target, Some(&mut to), wanted) {
            Ok(0) | Err(Errno::XDEV | Errno::NOSYS | Errno::OPNOTSUPP | Errno::INVAL | Errno::PERM) => break,
            Ok(copied) => offset += copied as u64,
            Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    let mut buffer = vec![0; (end - offset).min(BUFFER_SIZE) as usize];
    while offset < end {
        let piece = &mut buffer[..(end - offset).min(BUFFER_SIZE) as usize];
        source.read_exact_at(piece, offset)?;
        target.write_all_at(piece, offset)?;
        offset += piece.len() as u64;
    }
    Ok(())
}
