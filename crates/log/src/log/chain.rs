//! The mini-transactions that lead up to an LSN, by which two logs can be told to be the same history.

use recover_format::Lsn;
use recover_format::checksum::crc;

use super::Log;
use crate::cipher::Scratch;
use crate::error::Error;

/// How far back a chain goes.
const LENGTH: u64 = 256 << 10;
/// How many starts are tried for one that leads to the end.
const ATTEMPTS: usize = 16;

/// One mini-transaction of a chain. Two are equal if they have the same records at the same LSN.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// Where it starts.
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
        let mut chain = Vec::new();
        if start >= end {
            return Ok(chain);
        }
        let window = self.window(start, end - start)?;
        // Blocks are read up to the first that is not valid, and the oldest may be overwritten.
        if self.has_blocks() && window.end() < end {
            return self.chain_within(end, (end - start) / 2);
        }
        let mut scratch = Scratch::default();
        let mut from = start;
        // The oldest part may be overwritten, or from before the log was resized.
        for _ in 0..ATTEMPTS {
            let Some(boundary) = window.find_boundary(from..window.end()) else { break };
            let mut reader = window.mini_transactions_from(boundary);
            chain.extend(reader.by_ref().map(|stored| Link {
                start: stored.start,
                sum: stored.sum(),
                plain_sum: crc(stored.revealed(&window, &mut scratch).records()),
            }));
            if reader.lsn() == end {
                return Ok(chain);
            }
            from = reader.lsn() + 1;
            chain.clear();
        }
        Ok(chain)
    }
}
