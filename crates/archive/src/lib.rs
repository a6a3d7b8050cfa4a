//! Log archiving for servers that have none, with side files for what redo lacks.
//!
//! A [`Follower`] copies a running server's ring into archive files. Beside them it keeps three lists, which a
//! restore reads back: the [`times`] at which the log reached its LSNs, every version of the server's
//! [`definitions`], and which commits made up one of its DDL [`statements`].

pub mod definitions;
mod error;
mod follower;
mod mend;
mod side_file;
pub mod statements;
pub mod times;
mod watch;

pub use error::Error;
pub use follower::{ArchiveStatus, Follower, Lookout};
