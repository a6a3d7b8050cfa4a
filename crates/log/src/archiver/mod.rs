//! Copying a running server's ring into an archive, and mending an archive against the ring.
//!
//! An [`Archiver`] polls the [`ring`], holds back what is still [`provisional`], and has the rest appended by
//! a [`write::Writer`]. Its [`watchdog`] tells an idle server from a ring that cannot be read further.

mod follow;
mod provisional;
mod repair;
mod ring;
mod watchdog;
mod write;

pub use follow::Archiver;
pub use provisional::PATIENCE;
pub use repair::Repair;
