//! What a server reads of its binary log, or of `tc.log`, before it takes connections.

use std::io::Read;
use std::path::{Path, PathBuf};

use recover_storage::read_small_file;

use crate::error::Error;
use crate::events::EventReader;
use crate::log::{Binlog, read_index};
use crate::place::split;

const LONGEST_STATE: u64 = 1 << 20;

/// Why a server with this binary log does not start.
#[derive(Debug)]
pub enum StartFault {
    /// The index names this file, and the server has to read it.
    File {
        /// Where it should be.
        path: PathBuf,
        /// Why it cannot be opened.
        error: Error,
    },
    /// The file that holds the GTID position from one run to the next is no list of GTIDs.
    State(PathBuf),
}

/// Checks the binary log that `index` lists, whose files are in `folder`. `checkpoint` is that of its last file,
/// where known. Of the earlier files a server reads only those from there on.
pub fn check_index(index: &Path, folder: &Path, checkpoint: Option<u32>) -> Option<StartFault> {
    let names = read_index(index);
    let last_name = names.last()?.rsplit('/').next()?;
    let open = |path: PathBuf| EventReader::open(&path).map_err(|error| StartFault::File { path, error });
    let last = match open(folder.join(last_name)) {
        Ok(last) => last,
        Err(fault) => return Some(fault),
    };
    let (base, number) = split(last_name)?;
    if last.file_header.is_in_use {
        let binlog = Binlog { folder: folder.to_owned(), base: base.to_owned(), first: number, last: number };
        let first = checkpoint.or_else(|| binlog.walk(number, |_, _| true).ok()?.checkpoint)?;
        return (first..number).find_map(|earlier| open(binlog.path(earlier)).err());
    }
    let state = folder.join(format!("{base}.state"));
    let text = read_small_file(&state, LONGEST_STATE).ok()?;
    let is_gtid = |line: &str| line.split('-').filter(|part| part.trim().parse::<u64>().is_ok()).count() == 3;
    if String::from_utf8_lossy(&text).lines().all(is_gtid) { None } else { Some(StartFault::State(state)) }
}

/// Whether `datadir` has a `tc.log` that a server could recover from. Without a binary log, that file
/// coordinates the commits of several engines.
pub fn has_usable_coordinator_log(datadir: &Path) -> bool {
    const MAGIC: [u8; 4] = [0xFE, 0x23, 0x05, 0x74];
    const PAGE_SIZE: u64 = 4096;
    const SMALLEST: u64 = 3 * PAGE_SIZE;
    let mut start = [0; MAGIC.len()];
    let length = std::fs::File::open(datadir.join("tc.log")).and_then(|mut file| {
        file.read_exact(&mut start)?;
        Ok(file.metadata()?.len())
    });
    length.is_ok_and(|length| start == MAGIC && length >= SMALLEST && length.is_multiple_of(PAGE_SIZE))
}
