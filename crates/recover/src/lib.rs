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
mod cause;
mod error;
pub mod inspect;
mod kind;
pub mod listing;
pub mod rows;
mod run;
pub mod transactions;
pub mod verify;
mod view;
mod workspace;

pub use error::{Aftermath, Error};
pub use kind::ErrorKind;
pub use recover_config::{
    Destination, EncryptionAlgorithm, Options, PreparedPolicy, Secret, Target, parse_size,
};
pub use recover_format::page::BinlogPosition;
pub use recover_format::{Lsn, PageNumber, SpaceId, TrxId};
pub use recover_report::{
    LeftForServer, Phase, Prepared, PreparedOutcome, Problem, Progress, Redo, Report, Seconds, Silent,
};
pub use recover_schema::decode_name;
pub use recover_trx::{RolledBack, TableRows};
pub use run::recover;
