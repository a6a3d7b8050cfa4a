//! The redo log: from its files to borrowed, typed records.
//!
//! A [`Log`] hands out mapped [`Window`]s by LSN, whatever files lie behind them. [`find_checkpoint`]
//! says where replay starts, [`parse_mmap`] cuts a window into [`MiniTransaction`]s, and
//! [`recv_scan_log`] does that for a whole log on all threads. A [`Survey`] is what one such scan
//! learns before anything is applied. A [`CleanLog`] replaces the old one, and an
//! [`Archiver`] copies a running server's.

mod archive;
mod chain;
mod checkpoint;
mod clean;
mod damage;
mod encryption;
mod error;
mod frame;
mod header;
mod record;
mod resizing;
mod scan;
mod segment;
mod source;
mod survey;
mod tail;
mod window;

pub use archive::{Archiver, PATIENCE, Repair, is_archive_name};
pub use chain::Link;
pub use checkpoint::{Checkpoint, find_checkpoint, read_marker};
pub use clean::CleanLog;
pub use damage::check_end;
pub use encryption::Scratch;
pub use error::Error;
pub use frame::{Item, Items, MiniTransaction, MiniTransactions, parse_mmap};
pub use header::Header;
pub use record::{Change, Changes, FileRecord, Insert, RunKind};
pub use scan::{recv_scan_log, scan_stretch};
pub use segment::{OpenSegment, Place, SHARDS, Segment};
pub use source::Log;
pub use survey::{FileEvent, FileOperation, Reset, Survey, Trim};
pub use tail::Ending;
pub use window::Window;

/// The name of a server's log.
pub const LOG_FILE_NAME: &str = "ib_logfile0";
/// Where the mini-transactions start in a log file.
const PAYLOAD_START: u64 = 12288;
