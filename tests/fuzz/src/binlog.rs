//! The binary log.

use recover_binlog::{Binlog, check_index, has_usable_coordinator_log};
use recover_format::page::BinlogPosition;

use crate::input::{Folder, parts};

/// The parts are two files of a binary log, its index, its state file, and `tc.log`. Most seeds have no
/// checksums, so there are none to mend.
pub fn binlog(input: &[u8]) -> bool {
    let [first, second, index, state, coordinator] = parts(input);
    let folder = Folder::new();
    folder.write("binlog.000001", first);
    if !second.is_empty() {
        folder.write("binlog.000002", second);
    }
    let index = folder.write_confined("binlog.index", index);
    folder.write("binlog.state", state);
    folder.write("tc.log", coordinator);

    has_usable_coordinator_log(&folder.path);
    let Some(mut log) = Binlog::all_in(&folder.path).unwrap_or_default().pop() else { return false };
    log.follow_index(&index);
    log.is_in_use();
    log.begun(log.last);
    let _ = log.start_of(log.last);
    let mut last_end = None;
    let ending = log.walk(log.first, |group, gtids| {
        gtids.to_string();
        last_end = Some(group.end);
        true
    });
    check_index(&index, &folder.path, ending.as_ref().ok().and_then(|ending| ending.checkpoint));
    let Some(end) = last_end else { return false };
    log.xid_at(&BinlogPosition { file: log.name(end.file), offset: end.offset });
    ending.is_ok()
}
