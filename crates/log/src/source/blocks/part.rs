//! One file of an archive of blocks. The format is our own, since no server archives this log. The file is named
//! `ib_%016x.blocks` after its first LSN, which may lie inside its first block.
//!
//! ```text
//!    0  "recover blocks\n\0"   16
//!   16  version                 4    1
//!   20  key version             4    0 if the log is plain
//!   24  salt                   16
//!   40  nonce                   4
//!  508  CRC of 0..508           4
//! 4096  blocks, as in a ring, but without a wrap; then zeros
//! ```

use std::ffi::OsStr;
use std::ops::Range;
use std::path::{Path, PathBuf};

use recover_format::checksum::{end_with_crc, ends_with_crc};
use recover_format::{Lsn, Stored};
use recover_storage::{Context, Storage};

use super::block::{BLOCK_SIZE, Block, start_of};
use crate::cipher::Parameters;
use crate::error::Error;
use crate::source::header::{is_server_size, lsn_in_name};

const MAGIC: &[u8; 16] = b"recover blocks\n\0";
const VERSION: u32 = 1;
const VERSION_FIELD: Range<usize> = 16..20;
const PARAMETERS: usize = 20;
const FIRST_BLOCK: u64 = 4096;
const ENDING: &str = ".blocks";

#[derive(Clone, Debug)]
pub(crate) struct BlockPart {
    pub path: PathBuf,
    pub first_lsn: Lsn,
    /// Of the file, in bytes.
    pub length: u64,
}

impl BlockPart {
    /// Whether it is there yet or not.
    pub(crate) fn new(folder: &Path, first_lsn: Lsn, length: u64) -> Self {
        Self { path: folder.join(format!("ib_{:016x}{ENDING}", first_lsn.0)), first_lsn, length }
    }

    /// The LSN after its last block.
    pub(crate) fn end(&self) -> Lsn {
        start_of(self.first_lsn) + (self.length - FIRST_BLOCK)
    }

    pub(crate) fn file_offset(&self, lsn: Lsn) -> u64 {
        FIRST_BLOCK + (lsn - start_of(self.first_lsn))
    }

    pub(crate) fn encode_header(encryption: Option<Parameters>) -> Block {
        let mut header = [0; _];
        header[..MAGIC.len()].copy_from_slice(MAGIC);
        VERSION.store(&mut header[VERSION_FIELD]);
        let parameters = encryption.map(Parameters::encode).unwrap_or_default();
        header[PARAMETERS..][..parameters.len()].copy_from_slice(&parameters);
        end_with_crc(&mut header);
        header
    }

    pub(super) fn read_encryption(&self, storage: &Storage) -> Result<Option<Parameters>, Error> {
        let mut header = [0; BLOCK_SIZE as usize];
        storage.open_readable(&self.path)?.read(0, &mut header)?;
        let refuse = |problem| Err(Error::BadHeader { path: self.path.clone(), problem });
        if !header.starts_with(MAGIC) || !ends_with_crc(&header) {
            return refuse("its checksum is wrong");
        }
        if u32::load(&header[VERSION_FIELD]) != VERSION {
            return refuse("it has a version that only a later release of recover reads");
        }
        let parameters = Parameters::load(&header[PARAMETERS..]);
        Ok(if parameters.key_version == 0 { None } else { Some(parameters) })
    }

    /// The unbroken runs of such files in `folder`, oldest first.
    pub(crate) fn list_runs(folder: &Path) -> Result<Vec<Vec<Self>>, Error> {
        let mut parts = Vec::new();
        for entry in std::fs::read_dir(folder).context("list", folder)? {
            let path = entry.context("list", folder)?.path();
            let name = path.file_name().unwrap_or(OsStr::new(""));
            let Some(first_lsn) = lsn_in_name(name, ENDING) else { continue };
            let length = path.metadata().context("examine", &path)?.len();
            if !is_server_size(length) {
                return Err(Error::CutShort { path, length });
            }
            parts.push(Self { path, first_lsn, length });
        }
        parts.sort_by_key(|part| part.first_lsn);
        Ok(parts.chunk_by(|left, right| left.end() == right.first_lsn).map(<[Self]>::to_vec).collect())
    }
}
