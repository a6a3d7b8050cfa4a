//! The redo log: from its files to borrowed, typed records.
//!
//! A [`Log`] hands out [`Window`]s by LSN, whatever container lies behind it: a server's ring or the files of
//! an archive, in the format of 10.8 or in the blocks of 10.5. A window yields [`MiniTransaction`]s ([`parse_mmap`]), each of those [`Item`]s, and a run of
//! records for one page its [`Changes`]. [`find_checkpoint`] says where replay starts, [`recv_scan_log`] reads a
//! whole log on all threads, and [`check_end`] tells its end from damage.
//!
//! A [`Survey`] is what one such scan learns before anything is applied. It leaves the log in [`Segment`]s,
//! whose records are indexed by page. A [`CleanLog`] replaces the old log, and an [`Archiver`] copies a running
//! server's.

mod archiver;
mod checkpoint;
mod cipher;
mod clean;
mod ending;
mod error;
mod log;
mod mini_transaction;
mod record;
mod scan;
mod segment;
mod source;
mod survey;
#[cfg(test)]
mod tests;
mod window;

pub use archiver::{Archiver, PATIENCE, Repair};
pub use checkpoint::{Checkpoint, find_checkpoint, read_marker};
pub use cipher::Scratch;
pub use clean::CleanLog;
pub use ending::{Ending, check_end, find_ending, is_self_checking_data};
pub use error::{Error, Shutdown};
pub use log::{Link, Log};
pub use mini_transaction::{Item, Items, MiniTransaction};
pub use record::{Change, Changes, FileRecord, Insert, RunKind};
pub use scan::{recv_scan_log, scan_stretch};
pub use segment::{OpenSegment, Place, SHARDS, Segment, with_open_segments};
pub use source::archive::is_archive_name;
pub use source::ring::LOG_FILE_NAME;
pub use source::{CheckpointBlock, Header};
pub use survey::{FileEvent, FileOperation, Reset, Survey, Trim};
pub use window::{MiniTransactions, Window, parse_mmap};
