//! The differential harness: real servers crash, and then judge the result.
//!
//! A [`Scenario`] drives a [`server`] and kills it. That leaves a [`Crash`], on copies of which the
//! [`binary`] runs. [`Crash::judge`] compares its results with what the server makes of the same
//! files. The [`sweep`] does so for random workloads, cut at many points of their log.
//! [`lives`] restores from the backups and archives of servers that have led random lives.
//!
//! The harness shares no code with the product, so that a misreading of the format cannot cancel out.

pub mod archiver;
pub mod binary;
pub mod collations;
mod crash;
pub mod files;
pub mod fixture;
pub mod judge;
pub mod lives;
pub mod log_encryption;
pub mod log_file;
pub mod mtr;
pub mod mutation;
pub mod rows;
mod scenario;
pub mod server;
pub mod sweep;

pub use crash::Crash;
pub use scenario::{Recording, Scenario, on_all_servers, on_both_servers};
