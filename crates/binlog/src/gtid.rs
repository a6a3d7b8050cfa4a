//! Global transaction ids, written `domain-server-sequence`.

use std::collections::BTreeMap;
use std::fmt;

/// The last id in each replication domain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GtidPosition(BTreeMap<u32, (u32, u64)>);

impl GtidPosition {
    pub(crate) fn advance(&mut self, domain: u32, server: u32, sequence: u64) {
        self.0.insert(domain, (server, sequence));
    }

    /// From the event at the start of each file: a count (4), then domain (4), server (4) and sequence (8)
    /// for each server of each domain. A domain's latest id comes last.
    pub(crate) fn from_list(body: &[u8]) -> Option<Self> {
        let (count, entries) = body.split_first_chunk()?;
        let count = (u32::from_le_bytes(*count) & 0x0FFF_FFFF) as usize;
        let mut position = Self::default();
        for entry in entries.as_chunks::<16>().0.get(..count)? {
            let number = u128::from_le_bytes(*entry);
            position.advance(number as u32, (number >> 32) as u32, (number >> 64) as u64);
        }
        Some(position)
    }
}

/// As `@@gtid_binlog_pos` has it.
impl fmt::Display for GtidPosition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (domain, (server, sequence))) in self.0.iter().enumerate() {
            write!(formatter, "{}{domain}-{server}-{sequence}", if index == 0 { "" } else { "," })?;
        }
        Ok(())
    }
}
