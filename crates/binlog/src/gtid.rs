//! Global transaction ids, written `domain-server-sequence`.

use std::collections::BTreeMap;
use std::fmt;

/// The id of one group (`rpl_gtid`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Gtid {
    /// An independent stream of replication.
    pub domain: u32,
    /// Where the group was first written.
    pub server: u32,
    pub sequence: u64,
}

/// The last id in each replication domain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GtidPosition(BTreeMap<u32, Gtid>);

impl GtidPosition {
    pub(crate) fn advance(&mut self, gtid: Gtid) {
        self.0.insert(gtid.domain, gtid);
    }
}

/// As `@@gtid_binlog_pos` has it.
impl fmt::Display for GtidPosition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Gtid { domain, server, sequence }) in self.0.values().enumerate() {
            write!(formatter, "{}{domain}-{server}-{sequence}", if index == 0 { "" } else { "," })?;
        }
        Ok(())
    }
}
