//! The mini-transactions that lead up to an LSN, by which two logs can be told to be the same history.

use recover_format::Lsn;
use recover_format::checksum::crc;

use crate::frame::MAXIMUM_SIZE;
use crate::scan::find_boundary_from;
use crate::{Error, Log, Scratch, parse_mmap};

/// How far back a chain goes.
const LENGTH: u64 = 256 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub start: Lsn,
    /// Its checksum, as stored.
    pub(crate) sum: u32,
    /// That of its records, decrypted if the log has its key.
    plain_sum: u32,
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        (self.start, self.plain_sum) == (other.start, other.plain_sum)
    }
}

impl Log {
    /// The last mini-transactions before `end`, in order. None if no mini-transaction ends exactly there.
    pub fn chain_before(&self, end: Lsn) -> Result<Vec<Link>, Error> {
        self.chain_within(end, LENGTH)
    }

    /// The same for the last `length` bytes.
    pub(crate) fn chain_within(&self, end: Lsn, length: u64) -> Result<Vec<Link>, Error> {
        let start = Lsn(end.0.saturating_sub(length.min(self.capacity()))).max(self.first_lsn());
        let (mut chain, mut scratch, mut offset) = (Vec::new(), Scratch::default(), 0);
        if start >= end {
            return Ok(chain);
        }
        let window = self.window(start, end - start)?;
        // The oldest part may be overwritten, or from before the log was resized.
        for _ in 0..16 {
            let Some(boundary) = find_boundary_from(&window, offset..window.bytes().len()) else { break };
            let mut reader = parse_mmap(&window).starting_at(boundary);
            chain.extend(reader.by_ref().map(|stored| Link {
                start: stored.start,
                sum: stored.sum(),
                plain_sum: crc(stored.revealed(&window, &mut scratch).records()),
            }));
            if reader.lsn() == end {
                return Ok(chain);
            }
            offset = (reader.lsn() - start) as usize + 1;
            chain.clear();
        }
        Ok(chain)
    }

    /// Whether a valid mini-transaction starts at `lsn`.
    pub fn has_boundary_at(&self, lsn: Lsn) -> Result<bool, Error> {
        Ok(lsn >= self.first_lsn() && parse_mmap(&self.window(lsn, MAXIMUM_SIZE)?).next().is_some())
    }
}
