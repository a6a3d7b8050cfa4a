//! The log of blocks, in a ring and in an archive.

use std::fs::File;
use std::os::unix::fs::FileExt;

use recover_format::checksum::end_with_crc;
use recover_log::{LOG_FILE_NAME, Log, find_checkpoint};

use crate::input::{Folder, parts, resized};
use crate::log::replay;

const BLOCK_SIZE: usize = 512;
const SERVER_PAGE_SIZE: usize = 4096;
const ARCHIVE_FILE_SIZE: u64 = 4 << 20;
const ARCHIVE_FIRST_BLOCK: u64 = 4096;

/// The first byte chooses: `r` for a ring, or `a` for an archive.
pub fn blocks(input: &[u8]) -> bool {
    match input {
        [b'r', rest @ ..] => ring(rest),
        [b'a', rest @ ..] => archive(rest),
        _ => false,
    }
}

/// `bytes` as whole blocks, each with its CRC.
fn sealed(bytes: &[u8]) -> Vec<u8> {
    let mut blocks = resized(bytes, bytes.len().next_multiple_of(BLOCK_SIZE));
    for block in blocks.chunks_mut(BLOCK_SIZE) {
        end_with_crc(block);
    }
    blocks
}

fn one_block(bytes: &[u8]) -> Vec<u8> {
    sealed(&resized(bytes, BLOCK_SIZE))
}

/// The parts are the header of an `ib_logfile0`, its two checkpoint blocks, and the ring.
fn ring(input: &[u8]) -> bool {
    let [header, first, second, ring] = parts(input);
    let file =
        [one_block(header), one_block(first), vec![0; BLOCK_SIZE], one_block(second), sealed(ring)].concat();
    let file = resized(&file, file.len().next_multiple_of(SERVER_PAGE_SIZE));

    let folder = Folder::new();
    let Ok(log) = Log::open(&folder.write(LOG_FILE_NAME, &file), &folder.keys(None)) else { return false };
    let Ok(checkpoint) = find_checkpoint(&log) else { return false };
    replay(log, checkpoint.lsn)
}

/// The parts are a file's first LSN (8 bytes), its header and its blocks.
fn archive(input: &[u8]) -> bool {
    let [lsn, header, blocks] = parts(input);
    let Ok(lsn) = lsn.try_into().map(u64::from_be_bytes) else { return false };

    let folder = Folder::new();
    let write = || {
        let file = File::create(folder.path.join(format!("ib_{lsn:016x}.blocks")))?;
        file.set_len(ARCHIVE_FILE_SIZE)?;
        file.write_all_at(&one_block(header), 0)?;
        file.write_all_at(&sealed(blocks), ARCHIVE_FIRST_BLOCK)
    };
    write().expect("room for a file");

    let logs = Log::open_folder(&Default::default(), &folder.path, &folder.keys(None));
    let Some(log) = logs.unwrap_or_default().pop() else { return false };
    let start = log.first_lsn();
    replay(log, start)
}
