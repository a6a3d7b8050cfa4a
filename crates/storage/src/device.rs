//! The reads and changes that a file system is asked for, and the device that really performs them.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;

use memmap2::{Mmap, MmapOptions};
use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};
use rustix::io::{Errno, preadv};

/// One change to the file or directory whose path is passed beside it. Offsets and lengths are in bytes.
#[derive(Clone, Copy, Debug)]
pub enum Operation<'a> {
    /// Makes an empty file where there is none.
    CreateFile,
    /// Makes a directory that only its owner may enter.
    CreateDirectory,
    /// Removes a file, a link or an empty directory.
    Remove,
    /// Moves a file or directory in one step.
    Rename {
        /// The new name. A file that has it is replaced.
        to: &'a Path,
    },
    /// Makes the names in a directory durable.
    SyncDirectory,
    /// Writes bytes, and extends the file if they pass its end.
    Write {
        /// Open for writing.
        file: &'a File,
        /// Where the first byte goes.
        offset: u64,
        /// All of them must be written.
        bytes: &'a [u8],
    },
    /// Has the kernel copy bytes from the same position of another file. If the device answers
    /// [`io::ErrorKind::Unsupported`], they are read and written through it instead.
    Copy {
        /// The target, open for writing.
        file: &'a File,
        /// Open for reading.
        source: &'a File,
        /// Where the range begins, in both files.
        offset: u64,
        /// The size of the range, which lies within the source.
        length: u64,
    },
    /// Makes a range read as zeros, without using space if the file system can.
    Erase {
        /// Open for writing.
        file: &'a File,
        /// Where the range begins.
        offset: u64,
        /// The size of the range.
        length: u64,
    },
    /// Cuts a file, or extends it with zeros.
    SetLength {
        /// Open for writing.
        file: &'a File,
        /// The size that it is to have.
        length: u64,
    },
    /// Asks for blocks to be set aside in one piece. It promises nothing.
    Reserve {
        /// Open for writing.
        file: &'a File,
        /// The size that the file is going to reach.
        length: u64,
    },
    /// Asks for write-back to begin. It promises nothing.
    StartSync {
        /// Open for writing.
        file: &'a File,
        /// Where the range begins.
        offset: u64,
        /// The size of the range; 0 for all the rest of the file.
        length: u64,
    },
    /// Makes the contents and the length of a file durable.
    Sync {
        /// Open for writing.
        file: &'a File,
    },
}

/// What reads files and carries out changes. One that stands in front of [`Disk`] can watch or fail them.
pub trait Device: Send + Sync {
    /// Carries out one change to `path`.
    fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()>;

    /// Reads from `offset` of `file`, which was opened as `path`, into `buffers` in turn. Like `preadv`, it
    /// returns the number of bytes read, which may be fewer than asked for and is 0 at the end of the file.
    fn read(
        &self,
        path: &Path,
        file: &File,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
    ) -> io::Result<usize> {
        let _ = path;
        Ok(preadv(file, buffers, offset)?)
    }

    /// Maps `length` bytes from `offset` of `file`, which was opened as `path`, for reading.
    #[allow(unsafe_code)]
    fn map(&self, path: &Path, file: &File, offset: u64, length: usize) -> io::Result<Mmap> {
        let _ = path;
        // SAFETY: no program can keep others from changing a file, so this rests on how mappings are used.
        // They are only read, by code that takes any bytes. A directory's locks keep servers from changing its
        // log, an archive changes only beyond its valid part, and `Mapping` catches a file that shrinks.
        unsafe { MmapOptions::new().offset(offset).len(length).map(file) }
    }

    /// Makes the directory `path` and those above it that are missing, as `mkdir -p` does.
    fn create_directories(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }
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

/// How much is moved at once where the kernel cannot do the work.
pub(crate) const BUFFER_SIZE: u64 = 1 << 20;

fn erase(file: &File, offset: u64, length: u64) -> io::Result<()> {
    match fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => {
            let zeros = vec![0; length.min(BUFFER_SIZE) as usize];
            for done in (0..length).step_by(BUFFER_SIZE as usize) {
                file.write_all_at(&zeros[..(length - done).min(BUFFER_SIZE) as usize], offset + done)?;
            }
            Ok(())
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
            Ok(0) | Err(Errno::XDEV | Errno::NOSYS | Errno::OPNOTSUPP | Errno::INVAL | Errno::PERM) => {
                return Err(io::ErrorKind::Unsupported.into());
            }
            Ok(copied) => offset += copied as u64,
            Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
