//! The mini-transactions that lead up to an LSN, by which two logs can be told to be the same history.

use recover_format::Lsn;
use recover_format::checksum::crc;

use crate::frame::MAXIMUM_SIZE;
use crate::scan::find_boundary_from;
use crate::{Error, Log, Scratch, parse_mmap};

/// How far back a chain goes.
const LENGTH: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub start: Lsn,
    /// Of its records, decrypted if the log has its key.
    sum: u32,
}

impl Log {
    /// The last mini-transactions before `end`, in order. None if no mini-transaction ends exactly there.
    pub fn chain_before(&self, end: Lsn) -> Result<Vec<Link>, Error> {
        let start = Lsn(end.0.saturating_sub(LENGTH.min(self.capacity()))).max(self.first_lsn());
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
                sum: crc(stored.revealed(&window, &mut scratch).records()),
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
