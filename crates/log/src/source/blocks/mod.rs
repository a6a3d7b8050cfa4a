//! The log of MariaDB 10.5 to 10.7: [blocks](block) of 512 bytes, in a ring after a [`header`] or in the
//! [files](part) of an archive.
//!
//! ```text
//! | header | A A A A 0 B B | CRC |  | header | B B B 0 0 C C 0 . . | CRC |
//! ```
//!
//! LSNs count headers and trailers too. The payloads, joined, are mini-transactions, each of them records and a
//! zero byte. One without records follows each `FILE_RENAME`. The log ends before a block that is not valid, or in
//! one that is not full.

pub(crate) mod block;
pub(crate) mod cipher;
mod files;
pub(crate) mod header;
pub(crate) mod older;
mod open;
pub(crate) mod part;
#[cfg(test)]
mod tests;

use std::path::Path;

use recover_crypto::{KeyProblem, Keys};
use recover_format::Lsn;
use recover_storage::ReadableFile;

use self::block::{BLOCK_SIZE, Block, BlockHeader, PAYLOAD_OFFSET, start_of};
use self::cipher::BlockCipher;
use self::files::Files;
use self::part::BlockPart;
use super::framing::{Framing, Spacing};
use super::header::Header;
use super::interface::{Bytes, Fetch, Source};
use super::joined::Joined;
use crate::error::Error;

/// So many blocks are read at once. They stay in the processor's cache until their payloads are copied out.
const BLOCKS_TOGETHER: u64 = 256;

/// A log of blocks.
#[derive(Debug)]
pub(crate) struct Blocks {
    files: Files,
    header: Header,
    capacity: u64,
    /// That of the newest checkpoint.
    checkpoint_number: u64,
    /// Set once the key of an encrypted log has been found.
    cipher: Option<BlockCipher>,
}

/// Whether a decrypted header can be a server's. Its three fields are all that shows a wrong key.
fn is_plausible(header: BlockHeader, checkpoint_number: u64) -> bool {
    /// A running server goes on making checkpoints.
    const LEEWAY: u64 = 1 << 20;
    u64::from(header.checkpoint_number) <= checkpoint_number.saturating_add(LEEWAY)
}

impl Blocks {
    pub(crate) fn spacing(&self) -> Spacing {
        if self.header.encryption.is_some() { Spacing::EncryptedBlocks } else { Spacing::Blocks }
    }

    /// Its `ib_logfile0`, unless it is an archive or that is empty.
    pub(crate) fn file(&self) -> Option<&ReadableFile> {
        if let Files::Ring { file, .. } = &self.files { Some(file) } else { None }
    }

    /// The files of an archive. A ring has none.
    pub(crate) fn parts(&self) -> &[BlockPart] {
        if let Files::Archive { parts, .. } = &self.files { parts } else { &[] }
    }

    /// Makes the stored block that holds `lsn` plain. `None` if it is not valid.
    fn open_block(&self, block: &mut Block, lsn: Lsn) -> Result<Option<BlockHeader>, Error> {
        if !block::is_valid(block, lsn) {
            return Ok(None);
        }
        let room = self.spacing().payload();
        if self.header.encryption.is_none() {
            return Ok(BlockHeader::read(block, room));
        }
        let refuse = |problem| Error::Key { path: self.path_at(lsn).to_owned(), problem };
        let cipher = self.cipher.as_ref().ok_or_else(|| refuse(KeyProblem::NoKeyFile))?;
        cipher.decrypt(block, lsn).map_err(refuse)?;
        match BlockHeader::read(block, room) {
            Some(header) if is_plausible(header, self.checkpoint_number) => Ok(Some(header)),
            _ => Err(refuse(KeyProblem::Wrong(BlockCipher::key_of(block)))),
        }
    }

    /// Hands `visit` each of `count` blocks from the one that holds `lsn` on, with its LSN and, if it is valid, its
    /// header and payload. That returns false to stop.
    pub(crate) fn walk(
        &self,
        lsn: Lsn,
        count: u64,
        mut visit: impl FnMut(Lsn, Option<(BlockHeader, &[u8])>) -> bool,
    ) -> Result<(), Error> {
        let mut position = start_of(lsn);
        let end = position + count.saturating_mul(BLOCK_SIZE);
        let mut buffer = vec![0; (count.min(BLOCKS_TOGETHER) * BLOCK_SIZE) as usize];
        while end - position >= BLOCK_SIZE {
            let wanted = (end - position).min(buffer.len() as u64) as usize;
            let length = self.files.read(position, &mut buffer[..wanted])?;
            let (blocks, _) = buffer[..length].as_chunks_mut();
            if blocks.is_empty() {
                break;
            }
            for block in blocks {
                let header = self.open_block(block, position)?;
                if !visit(position, header.map(|header| (header, &block[PAYLOAD_OFFSET as usize..]))) {
                    return Ok(());
                }
                position = position + BLOCK_SIZE;
            }
        }
        Ok(())
    }

    /// The header of the block that holds `lsn`, if that is valid.
    pub(crate) fn header_at(&self, lsn: Lsn) -> Result<Option<BlockHeader>, Error> {
        let mut found = None;
        self.walk(lsn, 1, |_, block| {
            found = block.map(|(header, _)| header);
            false
        })?;
        Ok(found)
    }

    /// Whether the log ends exactly at `lsn`, as a clean shutdown leaves it at its checkpoint.
    pub(crate) fn ends_at(&self, lsn: Lsn) -> Result<bool, Error> {
        let is_last = |header: BlockHeader| header.length as u64 + PAYLOAD_OFFSET == lsn.0 % BLOCK_SIZE;
        Ok(matches!(self.files, Files::Emptied(_)) || self.header_at(lsn)?.is_some_and(is_last))
    }

    /// Finds the mode under which the block that holds `lsn` makes sense.
    pub(crate) fn find_cipher(&mut self, keys: &Keys, lsn: Lsn) -> Result<(), Error> {
        let Some(parameters) = self.header.encryption else { return Ok(()) };
        let mut stored = [0; _];
        self.files.read(start_of(lsn), &mut stored)?;
        let mut outcome = Ok(());
        for mode in keys.candidate_modes() {
            let refuse = |problem| Error::Key { path: self.path_at(lsn).to_owned(), problem };
            self.cipher = Some(BlockCipher::new(parameters, keys, *mode).map_err(refuse)?);
            match self.open_block(&mut { stored }, lsn) {
                Ok(Some(_)) => {
                    keys.confirm(BlockCipher::key_of(&stored), Some(*mode));
                    return Ok(());
                }
                // Whoever reads there reports the damage.
                Ok(None) => return Ok(()),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}

impl Source for Blocks {
    fn header(&self) -> &Header {
        &self.header
    }

    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn path_at(&self, lsn: Lsn) -> &Path {
        self.files.path_at(lsn)
    }

    fn fetch(&self, start: Lsn, length: u64, _: Fetch) -> Result<(Bytes, Framing), Error> {
        let spacing = self.spacing();
        let framing = Framing::of_blocks(spacing);
        if start < self.header.first_lsn {
            return Ok((Bytes::Joined(Joined::default()), framing));
        }
        let end = spacing.advance(start + length, 0);
        let count = (end - start_of(start)) / BLOCK_SIZE + 1;
        let mut joined = Joined::with_capacity(count as usize * spacing.payload());
        let mut is_last_full = false;
        self.walk(start, count, |_, block| {
            let Some((header, payload)) = block else { return false };
            joined.push(&payload[..header.length], header.first_start);
            is_last_full = header.length == spacing.payload();
            is_last_full
        })?;
        // A mini-transaction that fills its block ends in the next, and so counts only if that is valid.
        if is_last_full {
            joined.truncate(joined.bytes().len() - 1);
        }
        joined.skip(spacing.distance(start_of(start), start));
        joined.truncate(spacing.distance(start, end));
        Ok((Bytes::Joined(joined), framing))
    }
}
