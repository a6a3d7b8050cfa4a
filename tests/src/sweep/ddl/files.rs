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
