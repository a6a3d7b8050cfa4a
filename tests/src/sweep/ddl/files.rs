//! Bringing the names of a stopped copy's files in line with a later log.
//!
//! A real crash leaves at most the last file operation undone. The server relies on that, and fails or
//! leaves files behind if they are several operations late.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};

use crate::log_file::{FILE_DELETE, LogFile};

const FILE_CREATE: u8 = 0x80;
const FILE_RENAME: u8 = 0xa0;
/// Four pages of 16 KiB.
const NEW_FILE_SIZE: u64 = 65536;

pub(super) fn catch_up(datadir: &Path, log: &LogFile) -> Result<()> {
    for record in log.scan()?.file_records {
        let text = String::from_utf8_lossy(&record.payload);
        let (from, to) = text.split_once('\0').unwrap_or((&text, ""));
        // An absolute path would name a file of the recorded server.
        let inside =
            |path: &str| path.strip_prefix("./").map(|path| datadir.join(path)).context("an outside file");
        match record.kind {
            // 10.5 writes page 0 before it logs the file, and does not start without it.
            FILE_CREATE if log.has_blocks() => fs::write(inside(from)?, first_pages(record.space)),
            FILE_CREATE => File::create_new(inside(from)?).and_then(|file| file.set_len(NEW_FILE_SIZE)),
            FILE_RENAME => fs::rename(inside(from)?, inside(to)?),
            // A deletion can be logged twice.
            FILE_DELETE if inside(from)?.exists() => fs::remove_file(inside(from)?),
            _ => Ok(()),
        }
        .with_context(|| format!("carrying out the record at LSN {} on {text:?}", record.lsn))?;
    }
    Ok(())
}

/// A new `full_crc32` file of pages of 16 KiB.
fn first_pages(space: u32) -> Vec<u8> {
    const PAGE: usize = 16384;
    let mut bytes = vec![0; NEW_FILE_SIZE as usize];
    for (offset, value) in [(34, space), (38, space), (54, 0x15)] {
        bytes[offset..offset + 4].copy_from_slice(&value.to_be_bytes());
    }
    let sum = crc32c::crc32c(&bytes[..PAGE - 4]);
    bytes[PAGE - 4..PAGE].copy_from_slice(&sum.to_be_bytes());
    bytes
}
