//! Single records as typed values that borrow from the log. InnoDB describes them in `mtr0types.h`.

mod change;
mod file;
mod split;

pub use change::{Change, Changes, Insert, RunKind};
pub use file::FileRecord;
pub(crate) use file::{is_binlog_file, is_binlog_space, is_undo_file};
pub(crate) use split::{CRC_SIZE, LONGEST_RECORD, Record, SAME_PAGE, is_end_byte, split_record};
