//! What every container of a log offers.

use std::path::Path;

use recover_format::Lsn;
use recover_storage::Mapping;

use super::framing::Framing;
use super::header::Header;
use super::joined::Joined;
use crate::error::Error;

/// How bytes are to be brought into memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fetch {
    /// Now, so that any failure shows at once.
    Read,
    /// When they are touched, if the container can. That is cheaper for a long log, but they must be
    /// checked after use.
    Map,
}

pub(crate) enum Bytes {
    Mapped(Mapping),
    Copied(Vec<u8>),
    /// From valid blocks, without their headers and trailers.
    Joined(Joined),
}

pub(crate) trait Source {
    fn header(&self) -> &Header;

    /// How many LSNs it holds at once.
    fn capacity(&self) -> u64;

    /// The file that holds `lsn`, or the first one.
    fn path_at(&self, lsn: Lsn) -> &Path;

    /// The log's bytes for `length` LSNs from `start` on, or as many as there are. `length` is at least 1 and at
    /// most the capacity.
    fn fetch(&self, start: Lsn, length: u64, fetch: Fetch) -> Result<(Bytes, Framing), Error>;
}
