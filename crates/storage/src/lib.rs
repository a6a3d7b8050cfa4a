//! Every change to the file system, behind one trait.
//!
//! All other crates write through a [`Storage`], which turns each call into an [`Operation`] for a
//! [`Device`]. The real device is [`Disk`]; tests put one in front of it that fails, tears and forgets.

mod copy;
mod device;
mod error;
mod files;
mod likeness;
mod lock;
mod text;
mod write_behind;

pub use device::{Device, Disk, Operation};
pub use error::{Context, FileError};
pub use files::{Ownership, Storage, WritableFile};
pub use likeness::{can_replace, free_space};
pub use lock::Locks;
pub use text::{read_small_file, text_lines};
pub use write_behind::{Scope, WriteBehind};
