//! Every change to the file system, behind one trait.
//!
//! All other crates write through a [`Storage`], which turns each call into an [`Operation`] for a
//! [`Device`]. The real device is [`Disk`]; tests put one in front of it that fails, tears and forgets.

mod copy;
mod device;
mod error;
mod files;
mod lock;
mod text;

pub use device::{Device, Disk, Operation};
pub use error::{Context, FileError};
pub use files::{Ownership, Storage, WritableFile};
pub use lock::Locks;
pub use text::{read_small_file, text_lines};
