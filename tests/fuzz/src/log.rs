//! The redo log, with its records applied to pages.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use rayon::{ThreadPool, ThreadPoolBuilder};
use recover_apply::apply_run;
use recover_format::checksum::{crc, crc_append, end_with_crc, is_zero};
use recover_format::{Lsn, Reader};
use recover_log::{
    Error, Item, LOG_FILE_NAME, Log, Scratch, Survey, check_end, find_checkpoint, find_ending, parse_mmap,
    recv_scan_log,
};

use crate::input::{Folder, parts, resized};

const HEADER_SIZE: usize = 512;
const KEY_ID: Range<usize> = 48..52;
const CHECKPOINT_BLOCK: Range<usize> = 4096..4160;
pub(crate) const PAYLOAD_START: usize = 12288;
/// That of the seeds. In a small page, more of the offsets that the fuzzer tries hit something.
const PAGE_SIZE: usize = 4096;
/// Small, so that even a short log has chunks whose first boundary must be guessed.
const CHUNK_SIZE: u64 = 1024;
const NONCE_SIZE: usize = 8;

/// With one thread, an input takes the same path each time.
static THREAD: LazyLock<ThreadPool> =
    LazyLock::new(|| ThreadPoolBuilder::new().num_threads(1).build().expect("a thread"));

/// The parts are the header of an `ib_logfile0`, a checkpoint block, and the mini-transactions.
pub fn log(input: &[u8]) -> bool {
    let [header, checkpoint, payload] = parts(input);
    let mut file = resized(&resized(header, HEADER_SIZE), PAYLOAD_START);
    end_with_crc(&mut file[..HEADER_SIZE]);
    file[CHECKPOINT_BLOCK].copy_from_slice(&resized(checkpoint, CHECKPOINT_BLOCK.len()));
    end_with_crc(&mut file[CHECKPOINT_BLOCK]);
    file.extend(payload);
    let is_encrypted = !is_zero(&file[KEY_ID]);
    mend_checksums(&mut file[PAYLOAD_START..], if is_encrypted { NONCE_SIZE } else { 0 });

    let folder = Folder::new();
    let Ok(log) = Log::open(&folder.write(LOG_FILE_NAME, &file), &folder.keys(None)) else { return false };
    let Ok(checkpoint) = find_checkpoint(&log) else { return false };
    replay(log, checkpoint.lsn)
}

/// Gives each mini-transaction its CRC, up to the first that cannot be measured.
pub(crate) fn mend_checksums(mut payload: &mut [u8], nonce_size: usize) {
    while let Some(size) = size_of_records(payload) {
        let Some((frame, rest)) = payload.split_at_mut_checked(size + 1 + nonce_size + 4) else { return };
        let (summed, checksum) = frame.split_at_mut(size + 1 + nonce_size);
        // The end byte is left out.
        checksum.copy_from_slice(&crc_append(crc(&summed[..size]), &summed[size + 1..]).to_be_bytes());
        payload = rest;
    }
}

fn size_of_records(bytes: &[u8]) -> Option<usize> {
    let mut size = 0;
    while *bytes.get(size)? > 1 {
        size += 1 + match bytes[size] & 0x0F {
            0 => Reader::new(&bytes[size + 1..]).varint().ok()? as usize + 15,
            length => usize::from(length),
        };
    }
    if size > 0 { Some(size) } else { None }
}

/// Does with a log what a recovery does, and says whether there were records and all could be applied.
pub(crate) fn replay(log: Log, start: Lsn) -> bool {
    THREAD.install(|| survey_and_apply(&Arc::new(log), start)).unwrap_or(false)
}

fn survey_and_apply(log: &Arc<Log>, start: Lsn) -> Result<bool, Error> {
    let end = recv_scan_log(log, start, CHUNK_SIZE, |(): &mut (), _| Ok(()), |_, ()| true)?;
    let window = log.window(start, end - start)?;
    let mut pages = HashMap::new();
    let mut scratch = Scratch::default();
    let mut reached = start;
    let mut is_sound = true;
    for transaction in parse_mmap(&window) {
        reached = transaction.end;
        for item in transaction.revealed(&window, &mut scratch).items() {
            match item {
                Ok(Item::Run { page, records, .. }) => {
                    let bytes = pages.entry(page).or_insert_with(|| vec![0; PAGE_SIZE]);
                    // Going on after a refusal costs nothing, and gives later records stranger pages.
                    let is_applied = apply_run(page, bytes, records).is_ok();
                    // The pages of the system tablespace are older than the log, and here they are blank.
                    is_sound &= is_applied || page.space.0 == 0;
                }
                Ok(Item::File(..)) => {}
                Err(_) => is_sound = false,
            }
        }
    }
    assert_eq!(reached, end, "a scan in chunks and a plain walk find different ends");

    Survey::new(start, Lsn::MAX).preparing(1 << 20).extend(log, CHUNK_SIZE, &|_| {})?;
    find_ending(log, start..end)?;
    check_end(log, start, end)?;
    Ok(is_sound && !pages.is_empty())
}
