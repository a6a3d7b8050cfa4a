//! Where a node stands in a Galera cluster.
//!
//! Galera gives each transaction an XID with that position (`wsrep_xid`), and its commit copies the XID into its
//! rollback segment's header. The global part is, with little-endian integers:
//!
//! ```text
//!  0  "WSREPXi"
//!  7  version: 'd', 'e' or 'f'
//!  8  the cluster's UUID      16
//! 24  sequence number          8    -1 if there is none
//! 32  only in version 'f': a GTID, as domain (4), server (4) and number (8)
//! ```

use std::fmt;

const PREFIX: &[u8] = b"WSREPXi";

/// The last write set that a node has committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClusterPosition {
    /// That of the cluster's history. A cluster that is begun anew gets another.
    pub uuid: [u8; 16],
    /// `seqno`.
    pub number: i64,
    /// Domain, server and number. All zero is stored for none.
    gtid: Option<(u32, u32, u64)>,
}

impl ClusterPosition {
    /// From the global part of an XID. `None` for that of any other transaction.
    pub(super) fn parse(global: &[u8]) -> Option<Self> {
        let (version, rest) = global.strip_prefix(PREFIX)?.split_first()?;
        if !matches!((version, rest.len()), (b'd' | b'e', 24) | (b'f', 40)) {
            return None;
        }
        let (uuid, rest) = rest.split_first_chunk()?;
        let (number, rest) = rest.split_first_chunk()?;
        let gtid = || {
            let (domain, rest) = rest.split_first_chunk()?;
            let (server, rest) = rest.split_first_chunk()?;
            Some((
                u32::from_le_bytes(*domain),
                u32::from_le_bytes(*server),
                u64::from_le_bytes(*rest.first_chunk()?),
            ))
        };
        Some(Self {
            uuid: *uuid,
            number: i64::from_le_bytes(*number),
            gtid: gtid().filter(|gtid| *gtid != (0, 0, 0)),
        })
    }

    /// The UUID as Galera writes it.
    pub fn history(&self) -> String {
        let mut text = String::new();
        for (index, byte) in self.uuid.iter().enumerate() {
            let dash = if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" };
            text += &format!("{dash}{byte:02x}");
        }
        text
    }

    /// What a server adds to the position under `wsrep_gtid_mode`.
    pub fn gtid(&self) -> Option<String> {
        self.gtid.map(|(domain, server, number)| format!("{domain}-{server}-{number}"))
    }
}

/// As `mariadbd --wsrep-recover` prints it.
impl fmt::Display for ClusterPosition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.history(), self.number)
    }
}
