//! Every read of a data or log file and every change to the file system, behind one trait.
//!
//! A [`Storage`] opens [`ReadableFile`]s and [`WritableFile`]s, and makes, renames and removes files. All
//! three leave the work to a [`Device`]: reads as they are, and each change as an [`Operation`]. The real
//! device is [`Disk`]; tests put one in front of it that fails, tears and forgets. Whatever fails becomes a
//! [`FileError`], which names the file. That holds for a [`Mapping`] too, where it would otherwise be a signal.

mod device;
mod error;
mod folder;
mod likeness;
mod lock;
mod mapping;
mod ownership;
mod readable;
mod storage;
#[cfg(test)]
mod tests;
mod text;
mod writable;
mod write_behind;

pub use device::{Device, Disk, Operation};
pub use error::{Context, FileError};
pub use folder::{list_folder, list_schema_files};
pub use likeness::{can_replace, free_space};
pub use lock::{Access, Locks};
pub use mapping::Mapping;
/// What [`Device::map`] returns.
pub use memmap2::Mmap;
pub use ownership::Ownership;
pub use readable::ReadableFile;
pub use storage::Storage;
pub use text::{read_small_file, text_lines};
pub use writable::WritableFile;
pub use write_behind::{Scope, WriteBehind};
