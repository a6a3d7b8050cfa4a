//! The XID, as undo logs and rollback segments store it: its format, the lengths of its two parts (4 bytes each), and
//! 128 bytes for those parts.

use std::fmt;

use super::cluster::ClusterPosition;
use crate::{Malformed, Reader, ensure};

const LONGEST_XID_PART: usize = 64;
pub(super) const XID_SIZE: usize = 3 * size_of::<u32>() + 2 * LONGEST_XID_PART;

/// The identifier of a two-phase transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Xid {
    /// XA's `formatID`; 1 unless the application gave another.
    pub format: i32,
    /// XA's `gtrid`, of at most 64 bytes.
    pub global: Vec<u8>,
    /// XA's `bqual`, of at most 64 bytes.
    pub branch: Vec<u8>,
}

impl Xid {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        let format = reader.fixed::<u32>()? as i32;
        let global_length = reader.fixed::<u32>()? as usize;
        let branch_length = reader.fixed::<u32>()? as usize;
        ensure(global_length.max(branch_length) <= LONGEST_XID_PART, "an XID is too long")?;
        let global = reader.bytes(global_length)?.to_vec();
        let branch = reader.bytes(branch_length)?.to_vec();
        Ok(Self { format, global, branch })
    }

    /// With the zeros that fill its place.
    pub(super) fn encode(&self) -> Vec<u8> {
        let header =
            [self.format as u32, self.global.len() as u32, self.branch.len() as u32].map(u32::to_be_bytes);
        let mut bytes = [header.as_flattened(), &self.global, &self.branch].concat();
        bytes.resize(XID_SIZE, 0);
        bytes
    }

    /// Its place in a Galera cluster, if it has come from there.
    pub fn cluster_position(&self) -> Option<ClusterPosition> {
        if self.format == 1 && self.branch.is_empty() { ClusterPosition::parse(&self.global) } else { None }
    }

    /// The number by which the binary log knows this transaction, if the server itself prepared it.
    pub fn internal_number(&self) -> Option<u64> {
        if let Some(position) = self.cluster_position() {
            return Some(position.number as u64);
        }
        // After the prefix come the server's id, in 4 or 8 bytes, and the number.
        let rest = self.global.strip_prefix(b"MySQLXid")?;
        if self.format != 1 || !self.branch.is_empty() || !matches!(rest.len(), 12 | 16) {
            return None;
        }
        rest.last_chunk().copied().map(u64::from_le_bytes)
    }
}

/// As `XA COMMIT` takes it.
impl fmt::Display for Xid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for part in [&self.global, &self.branch] {
            if part.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_-.: ".contains(byte)) {
                write!(formatter, "'{}',", String::from_utf8_lossy(part))?;
            } else {
                formatter.write_str("X'")?;
                for byte in part {
                    write!(formatter, "{byte:02x}")?;
                }
                formatter.write_str("',")?;
            }
        }
        write!(formatter, "{}", self.format)
    }
}
