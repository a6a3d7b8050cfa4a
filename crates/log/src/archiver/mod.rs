//! Copying a running server's ring into an archive, and mending an archive against the ring.
//!
//! From 10.8 on, an [`Archiver`] polls the [`ring`], holds back what is still [`provisional`], and has the rest
//! appended by a [`write::Writer`]. Before that the log has [`blocks`], which say where they end. A [`watchdog`]
//! tells an idle server from a ring that cannot be read further.

mod block_writer;
mod blocks;
mod either;
mod follow;
mod provisional;
mod repair;
mod ring;
mod watchdog;
mod write;

pub use either::Archiver;
pub use provisional::PATIENCE;
pub use repair::Repair;
