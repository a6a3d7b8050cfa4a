//! The log of MariaDB 10.5: blocks of 512 bytes, each with a header of 12 and a checksum of 4.

use std::ops::Range;

/// The size of a block.
pub const BLOCK: u64 = 512;
/// The file's header and both checkpoint blocks.
pub const HEADER_SIZE: u64 = 2048;
/// The part of a block that holds log.
pub const PAYLOAD: Range<u64> = 12..508;
const CHECKPOINT_OFFSETS: [usize; 2] = [512, 1536];

/// Whether a file that starts with these bytes is such a log, plain or encrypted.
pub(crate) fn has_blocks(bytes: &[u8]) -> bool {
    bytes.get(..4).is_some_and(|format| number(format) & !(1 << 31) == 0x5048_5953)
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn is_sealed(block: &[u8]) -> bool {
    u64::from(crc32c::crc32c(&block[..508])) == number(&block[508..512])
}

/// Gives a block its checksum.
pub fn seal(block: &mut [u8]) {
    let sum = crc32c::crc32c(&block[..508]);
    block[508..512].copy_from_slice(&sum.to_be_bytes());
}

/// The part of its payload that the block for `lsn` uses, if `block` is that.
pub(crate) fn payload(block: &[u8], lsn: u64) -> Option<&[u8]> {
    let is_valid = is_sealed(block) && number(&block[..4]) & !(1 << 31) == (lsn / BLOCK) % (1 << 30) + 1;
    block.get(PAYLOAD.start as usize..number(&block[4..6]).min(PAYLOAD.end) as usize).filter(|_| is_valid)
}

/// The whole file.
#[derive(Clone, Copy)]
pub(crate) struct Blocks<'a>(pub &'a [u8]);

impl<'a> Blocks<'a> {
    /// Where each valid checkpoint block is, oldest first.
    pub(crate) fn checkpoints(self) -> Vec<usize> {
        let mut valid: Vec<_> =
            CHECKPOINT_OFFSETS.into_iter().filter(|at| is_sealed(&self.0[*at..])).collect();
        valid.sort_by_key(|at| number(&self.0[*at..][..8]));
        valid
    }

    pub(crate) fn checkpoint_lsn(self, block: usize) -> u64 {
        number(&self.0[block + 8..][..8])
    }

    pub(crate) fn offset(self, lsn: u64) -> usize {
        let block = self.checkpoints().pop().expect("the log has a checkpoint");
        let of_checkpoint = number(&self.0[block + 16..][..8]) - HEADER_SIZE;
        let position = of_checkpoint as i64 + lsn as i64 - self.checkpoint_lsn(block) as i64;
        (HEADER_SIZE as i64 + position.rem_euclid(self.0.len() as i64 - HEADER_SIZE as i64)) as usize
    }

    fn block(self, lsn: u64) -> &'a [u8] {
        &self.0[self.offset(lsn - lsn % BLOCK)..][..BLOCK as usize]
    }

    /// The payloads from `start` to the end of a plain log, and the LSN of each byte and of the one to come.
    pub(crate) fn stream(self, start: u64) -> (Vec<u8>, Vec<u64>) {
        let (mut bytes, mut lsns) = (Vec::new(), Vec::new());
        let mut block_start = start - start % BLOCK;
        while let Some(used) = payload(self.block(block_start), block_start) {
            let first = block_start + PAYLOAD.start;
            bytes.extend(used.iter().skip(start.saturating_sub(first) as usize));
            lsns.extend(first.max(start)..first + used.len() as u64);
            if (used.len() as u64) < PAYLOAD.end - PAYLOAD.start {
                lsns.push(first + used.len() as u64);
                break;
            }
            block_start += BLOCK;
        }
        (bytes, lsns)
    }

    /// The block of `lsn` as it was when the log ended there.
    pub(crate) fn ending_at(self, lsn: u64) -> Vec<u8> {
        let mut block = self.block(lsn).to_vec();
        let length = (lsn % BLOCK).clamp(PAYLOAD.start, PAYLOAD.end - 1);
        block[4..6].copy_from_slice(&(length as u16).to_be_bytes());
        if number(&block[6..8]) > length {
            block[6..8].fill(0);
        }
        seal(&mut block);
        block
    }
}
