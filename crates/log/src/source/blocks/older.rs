//! The logs of MariaDB 10.2 to 10.4. Their records are of another kind, but their headers and blocks are those
//! of 10.5, and they tell whether there is anything to recover.
//!
//! The log is `ib_logfile0`, `ib_logfile1` and so on, all of one size. A checkpoint's offset counts through all
//! of them. After a clean shutdown, the block at that offset ends exactly there.

use std::path::Path;

use recover_crypto::{KeyProblem, Keys};
use recover_storage::Storage;

use super::block::{self, BLOCK_SIZE, BlockHeader, ENCRYPTED_PAYLOAD, PAYLOAD_OFFSET, PLAIN_PAYLOAD};
use super::cipher::BlockCipher;
use super::header::FileHeader;
use crate::error::{Error, Shutdown};

/// `log_t::FORMAT_10_2`, `FORMAT_10_3` and `FORMAT_10_4`.
const FORMAT_10_2: u32 = 1;
const FORMAT_10_3: u32 = 103;
const FORMAT_10_4: u32 = 104;

/// The refusal of such a log, if `header` is that of one. `length` is that of its file, at `path`.
pub(crate) fn refusal(
    storage: &Storage,
    path: &Path,
    header: &FileHeader,
    length: u64,
    keys: &Keys,
) -> Option<Error> {
    let creator = header.creator();
    // MySQL 5.7 has the format id of 10.2.
    if !matches!(header.format(), FORMAT_10_2 | FORMAT_10_3 | FORMAT_10_4) || creator.starts_with("MySQL") {
        return None;
    }
    let shutdown = examine(storage, path, header, length, keys).unwrap_or_else(Shutdown::Unknown);
    Some(Error::OlderFormat { path: path.to_owned(), creator, shutdown })
}

/// The error says why that cannot be told.
fn examine(
    storage: &Storage,
    path: &Path,
    header: &FileHeader,
    length: u64,
    keys: &Keys,
) -> Result<Shutdown, String> {
    let checkpoint = header.checkpoints().pop().ok_or("it has no valid checkpoint")?;
    let lsn = checkpoint.place.lsn;
    let number = checkpoint.offset / length;
    let path = if number == 0 { path.to_owned() } else { path.with_file_name(format!("ib_logfile{number}")) };
    let mut stored = [0; _];
    let offset = checkpoint.offset % length / BLOCK_SIZE * BLOCK_SIZE;
    let read = storage.open_readable(&path).and_then(|file| file.read(offset, &mut stored));
    read.map_err(|error| error.to_string())?;
    if !block::is_valid(&stored, lsn) {
        return Err(format!(
            "the block of its checkpoint, at offset {offset} of {}, is damaged",
            path.display()
        ));
    }
    let judge = |block: BlockHeader| {
        if block.length as u64 + PAYLOAD_OFFSET == lsn.0 % BLOCK_SIZE {
            Shutdown::Clean
        } else {
            Shutdown::Crash
        }
    };
    let Some(parameters) = checkpoint.encryption else {
        let block = BlockHeader::read(&stored, PLAIN_PAYLOAD as usize);
        return Ok(judge(block.ok_or("the block of its checkpoint makes no sense")?));
    };
    let explain = |problem: KeyProblem| format!("it {problem}");
    let has_versions = header.format() == FORMAT_10_4;
    for mode in keys.candidate_modes() {
        let cipher = BlockCipher::new(parameters, keys, *mode).map_err(explain)?;
        let mut plain = stored;
        let room = if has_versions {
            cipher.decrypt(&mut plain, lsn).map_err(explain)?;
            ENCRYPTED_PAYLOAD
        } else {
            cipher.decrypt_older(&mut plain, lsn).map_err(explain)?;
            PLAIN_PAYLOAD
        };
        if let Some(block) = BlockHeader::read(&plain, room as usize)
            && super::is_plausible(block, checkpoint.number)
        {
            return Ok(judge(block));
        }
    }
    Err(explain(KeyProblem::Wrong(parameters.key())))
}
