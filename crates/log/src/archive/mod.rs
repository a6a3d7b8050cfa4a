//! Archived logs, in the format of MariaDB 13.0: files named `ib_%016x.log` after the LSN at their offset
//! 12288, whose payloads joined are the log.
//!
//! The header is a list of slots, each the offset of a checkpoint marker. Slots have 4 bytes in the earlier
//! variant and 8 in the later one, which is the one written here. Encryption parameters come before them.

mod follow;
mod provisional;
mod read;
mod repair;
mod ring;
mod watchdog;
mod write;

use recover_format::Lsn;

pub use follow::Archiver;
pub use provisional::PATIENCE;
pub(crate) use read::Part;
pub use read::is_archive_name;
pub use repair::Repair;

/// Where the slots of an encrypted archive start.
const PARAMETERS_SIZE: usize = 32;

fn file_name(first_lsn: Lsn) -> String {
    format!("ib_{:016x}.log", first_lsn.0)
}
