//! `ddl_recovery.log`, in which the server notes the DDL statements that are under way.
//!
//! It has blocks whose size stands at offset 4 of the first (2, little-endian). A statement's block starts with
//! a type that is changed once the statement is over.

use std::path::Path;

use recover_storage::read_small_file;

const MAGIC: [u8; 4] = [0xFE, 0xFE, 0x0B, 0x02];
const UNDER_WAY: u8 = 1;

pub(super) fn has_unfinished_statement(datadir: &Path) -> bool {
    let bytes = read_small_file(&datadir.join("ddl_recovery.log"), 64 << 20).unwrap_or_default();
    let Some(&[low, high]) = bytes.strip_prefix(&MAGIC).and_then(|rest| rest.first_chunk()) else {
        return false;
    };
    let block_size = usize::from(u16::from_le_bytes([low, high])).max(1);
    bytes.chunks(block_size).skip(1).any(|block| block[0] == UNDER_WAY)
}
