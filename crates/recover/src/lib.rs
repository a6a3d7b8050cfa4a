//! Offline crash recovery for MariaDB's InnoDB.
//!
//! [`recover`] applies the redo log of a copied data directory, rolls back its uncommitted transactions,
//! and leaves a directory on which a server starts with nothing to do.
//!
//! ```no_run
//! let mut options = recover::Options::new("/srv/copy");
//! options.target = recover::Target::Lsn(recover::Lsn(123_456_789));
//! let report = recover::recover(&options, &recover::Silent)?;
//! println!("reached LSN {}", report.reached_lsn);
//! # Ok::<(), recover::Error>(())
//! ```

pub mod archive;
mod attempt;
mod base;
mod catalog;
mod closing;
mod completeness;
mod coverage;
mod damage;
mod definitions;
mod error;
mod fulltext;
mod history;
mod imports;
pub mod inspect;
pub mod listing;
mod locate;
mod options;
mod packed;
mod prepared;
mod progress;
mod reach;
mod record;
mod report;
mod room;
mod run;
mod settings;
mod surroundings;
mod target;
pub mod transactions;
pub mod verify;
mod view;

pub use error::{Aftermath, Error};
pub use options::{Destination, EncryptionAlgorithm, Options, PreparedPolicy, Secret, parse_size};
pub use progress::{Phase, Progress, Silent};
pub use recover_format::page::BinlogPosition;
pub use recover_format::{Lsn, PageNumber, SpaceId, TrxId};
pub use recover_schema::decode_name;
pub use recover_trx::{RolledBack, TableRows};
pub use report::{LeftForServer, Prepared, PreparedOutcome, Problem, Redo, Report, Seconds};
pub use run::recover;
pub use target::Target;
