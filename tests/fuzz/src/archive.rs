//! An archive's log files and side files.

use std::fs::File;
use std::os::unix::fs::FileExt;

use recover_archive::definitions::Versions;
use recover_archive::{statements, times};
use recover_format::{Lsn, Reader};
use recover_log::{Log, find_checkpoint, read_marker};

use crate::input::{Folder, parts, resized};
use crate::log::{PAYLOAD_START, mend_checksums, replay};

/// No archive file may be smaller.
const FILE_SIZE: u64 = 4 << 20;
const CAPACITY: u64 = FILE_SIZE - PAYLOAD_START as u64;
/// One that the times in the seed cover.
const SEED_LSN: Lsn = Lsn(64_000);

/// The first byte chooses: `l` for log files, or `s` for side files.
pub fn archive(input: &[u8]) -> bool {
    match input {
        [b'l', rest @ ..] => log_files(rest),
        [b's', rest @ ..] => side_files(rest),
        _ => false,
    }
}

/// The parts are the place of the log, the headers of two files, and the mini-transactions. The place is the
/// first file's LSN (8 bytes) and how much of the log lies in that file, at its end (2).
fn log_files(input: &[u8]) -> bool {
    let [place, first_header, second_header, payload] = parts(input);
    let mut place = Reader::new(place);
    let (Ok(first_lsn), Ok(in_first)) = (place.fixed::<u64>(), place.fixed::<u16>()) else { return false };
    let Some(second_lsn) = first_lsn.checked_add(CAPACITY) else { return false };
    let mut payload = payload.to_vec();
    mend_checksums(&mut payload, 0);
    let (early, late) = payload.split_at(payload.len().min(in_first.into()));

    let folder = Folder::new();
    let write = |lsn: u64, header: &[u8], offset: u64, log: &[u8]| {
        let file = File::create(folder.path.join(format!("ib_{lsn:016x}.log")))?;
        file.set_len(FILE_SIZE)?;
        file.write_all_at(&resized(header, PAYLOAD_START), 0)?;
        file.write_all_at(log, offset)
    };
    write(first_lsn, first_header, FILE_SIZE - early.len() as u64, early).expect("room for a file");
    write(second_lsn, second_header, PAYLOAD_START as u64, late).expect("room for a file");

    let logs = Log::open_folder(&Default::default(), &folder.path, &folder.keys(None));
    let Some(log) = logs.unwrap_or_default().pop() else { return false };
    for marker in log.markers().unwrap_or_default() {
        let _ = read_marker(&log, marker);
    }
    let Ok(checkpoint) = find_checkpoint(&log) else { return false };
    replay(log, checkpoint.lsn)
}

/// The parts are the files of times, definitions and statements.
fn side_files(input: &[u8]) -> bool {
    let [times, definitions, statements] = parts(input);
    let folder = Folder::new();
    folder.write("recover-times.jsonl", times);
    folder.write("recover-definitions.jsonl", definitions);
    folder.write("recover-statements.jsonl", statements);
    let archive = folder.path.as_path();

    let _ = times::checked_lsn(archive);
    let _ = times::lsn_at(Some(archive), Default::default());
    let time = times::time_at(Some(archive), SEED_LSN).ok().flatten();
    let has_times = time.is_some_and(|time| times::lsn_at(Some(archive), time).is_ok());
    let versions = Versions::read(archive).ok().flatten();
    if let Some(versions) = &versions {
        versions.schema_drops();
    }
    let has_statements = statements::read(archive, Lsn(0)).is_ok_and(|all| !all.is_empty());
    has_times && versions.is_some() && has_statements
}
