//! The same log in each container, and a log that shrinks while it is mapped.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use recover_crypto::Keys;
use recover_format::Lsn;
use recover_format::checksum::crc;
use recover_storage::Storage;

use crate::source::ring::header;
use crate::{CheckpointBlock, Error, Item, Log, MiniTransaction, Survey, recv_scan_log, with_open_segments};

const FILE_SIZE: usize = 4 << 20;
const PAYLOAD_START: usize = 12288;
const CAPACITY: usize = FILE_SIZE - PAYLOAD_START;
const FIRST: Lsn = Lsn(1_000_003);
const CHUNK: u64 = 64 << 10;

/// Mini-transactions that each write to a page, with where they start. Their end bytes flip at each `CAPACITY`.
fn write_log(start: usize, length: usize) -> (Vec<u8>, Vec<Lsn>) {
    let mut bytes = Vec::new();
    let mut starts = Vec::new();
    while bytes.len() < length {
        let size = 20 + starts.len() * 7 % 100;
        let mut record = vec![0x30, (size - 16) as u8, 5, (starts.len() % 100) as u8, 50];
        record.resize(size, starts.len() as u8);
        starts.push(FIRST + (start + bytes.len()) as u64);
        bytes.extend(&record);
        bytes.push(u8::from(((start + bytes.len()) / CAPACITY).is_multiple_of(2)));
        bytes.extend(crc(&record).to_be_bytes());
    }
    (bytes, starts)
}

fn ring(path: &Path, start: usize, bytes: &[u8]) -> Log {
    let lsn = FIRST + start as u64;
    let mut file = header::encode(FIRST, "MariaDB 10.11.19", CheckpointBlock { lsn, marker: lsn });
    file.resize(FILE_SIZE, 0);
    for (byte, position) in bytes.iter().zip(start..) {
        file[PAYLOAD_START + position % CAPACITY] = *byte;
    }
    fs::write(path, file).unwrap();
    Log::open(path, &Keys::default()).unwrap()
}

fn archive(folder: &Path, start: usize, bytes: &[u8]) -> Log {
    for (index, payload) in [&vec![0; start][..], bytes].concat().chunks(CAPACITY).enumerate() {
        let mut file = [&[0; PAYLOAD_START][..], payload].concat();
        file.resize(FILE_SIZE, 0);
        fs::write(folder.join(format!("ib_{:016x}.log", FIRST.0 + (index * CAPACITY) as u64)), file).unwrap();
    }
    Log::open_folder(&Storage::default(), folder, &Keys::default()).unwrap().remove(0)
}

#[test]
fn a_scan_finds_every_run_across_the_wrap_of_a_ring_and_the_files_of_an_archive() {
    for start in [0, CAPACITY - 300_000, 2 * CAPACITY - 3] {
        let folder = tempfile::tempdir().unwrap();
        let (bytes, starts) = write_log(start, 600_000);
        for log in [ring(&folder.path().join("ring"), start, &bytes), archive(folder.path(), start, &bytes)] {
            let note = |runs: &mut Vec<Lsn>, mini_transaction: &MiniTransaction<'_>| {
                for item in mini_transaction.items() {
                    let Item::Run { lsn, .. } = item? else { panic!("a file record was found") };
                    runs.push(lsn);
                }
                Ok(())
            };
            let mut found = Vec::new();
            let end = recv_scan_log(&log, starts[0], CHUNK, note, |_, runs| {
                found.extend(runs);
                true
            });
            assert_eq!(end.unwrap(), starts[0] + bytes.len() as u64);
            assert!(found == starts, "{} from {start}", log.path().display());
        }
    }
}

#[test]
fn a_log_that_shrinks_is_an_error_whenever_that_happens() {
    let (bytes, _) = write_log(0, 600_000);
    // The second length lies in the last page of the log, where no byte faults.
    for length in [200_000, (PAYLOAD_START + bytes.len() - 2) as u64] {
        let folder = tempfile::tempdir().unwrap();
        let open = || {
            [ring(&folder.path().join("ring"), 0, &bytes), archive(folder.path(), 0, &bytes)].map(Arc::new)
        };
        let shrink =
            |log: &Log| File::options().write(true).open(log.path()).unwrap().set_len(length).unwrap();
        let check = |log: &Log, error: Option<Error>| match error {
            Some(Error::File(error)) => assert!(error.path() == log.path() && error.offset() >= Some(length)),
            other => panic!("{other:?}"),
        };
        let survey = |log: &Arc<Log>| {
            let mut survey = Survey::new(FIRST, Lsn::MAX);
            survey.extend(log, CHUNK, &|_| {}).unwrap();
            survey
        };
        for log in open() {
            let visit = |(): &mut (), mini_transaction: &MiniTransaction<'_>| {
                if mini_transaction.start == FIRST {
                    shrink(&log);
                }
                Ok(())
            };
            check(&log, recv_scan_log(&log, FIRST, 1 << 20, visit, |_, ()| true).err());
            check(&log, log.window(FIRST, 1 << 20).err());
        }
        for log in open() {
            let segments = survey(&log).segments;
            shrink(&log);
            check(&log, with_open_segments(&segments, |_| ()).err());
        }
        for log in open() {
            let outcome = with_open_segments(&survey(&log).segments, |segments| {
                shrink(&log);
                segments.iter().fold(0, |sum, segment| sum ^ crc(segment.bytes()))
            });
            check(&log, outcome.err());
        }
    }
}
