//! `ib_logfile0` since MariaDB 10.8: a [`header`], and a ring in which each byte is one LSN.
//!
//! ```text
//! 0        12288                                                   end of the file
//! | header | this lap ...... | end of the log | previous lap ...... |
//! ```
//!
//! Anything may straddle the wrap. A backup's log is the same, but never gets as far as a second lap.

pub(crate) mod header;

use std::path::Path;

use recover_format::Lsn;
use recover_storage::ReadableFile;

use super::framing::{Framing, Spacing};
use super::header::{Header, HeaderBytes, PAYLOAD_START, is_server_size};
use super::interface::{Bytes, Fetch, Source};
use crate::error::Error;

/// The name of a server's log.
pub const LOG_FILE_NAME: &str = "ib_logfile0";
/// The size of a checkpoint's marker that names no file, which is the least that a log holds.
pub(crate) const MARKER_SIZE: u64 = 16;

/// How LSNs are wound onto a ring.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    pub first_lsn: Lsn,
    /// Never 0.
    pub capacity: u64,
}

impl Geometry {
    /// How far into the ring `lsn` lies.
    pub(crate) fn position(self, lsn: Lsn) -> u64 {
        (lsn - self.first_lsn) % self.capacity
    }

    pub(crate) fn file_offset(self, lsn: Lsn) -> u64 {
        PAYLOAD_START.saturating_add(self.position(lsn))
    }

    /// The end byte of a mini-transaction at `lsn`: 1 on the first lap, 0 on the second, and so on.
    pub(crate) fn sequence_bit(self, lsn: Lsn) -> u8 {
        ((lsn - self.first_lsn) / self.capacity).is_multiple_of(2).into()
    }
}

#[derive(Debug)]
pub(crate) struct Ring {
    file: ReadableFile,
    header: Header,
    capacity: u64,
}

impl Ring {
    /// `file` has `length` bytes.
    pub(crate) fn new(file: ReadableFile, length: u64) -> Result<Self, Error> {
        let path = file.path();
        let cut_short = || Error::CutShort { path: path.to_owned(), length };
        if length < header::SUMMED_SIZE as u64 {
            return Err(cut_short());
        }
        let mut bytes: HeaderBytes = [0; _];
        file.read(0, &mut bytes[..length.min(PAYLOAD_START) as usize])?;
        let header = header::parse(&bytes, path)?;
        let is_of_server = header.creator.starts_with("MariaDB");
        if length < PAYLOAD_START + MARKER_SIZE || (is_of_server && !is_server_size(length)) {
            return Err(cut_short());
        }
        Ok(Self { file, header, capacity: length - PAYLOAD_START })
    }

    pub(crate) fn file(&self) -> &ReadableFile {
        &self.file
    }

    pub(crate) fn has_server_size(&self) -> bool {
        is_server_size(PAYLOAD_START + self.capacity)
    }

    /// Takes in the checkpoints that a running server has written since. A torn block waits for the next time.
    pub(crate) fn refresh_header(&mut self) -> Result<(), Error> {
        let mut bytes: HeaderBytes = [0; _];
        self.file.read(0, &mut bytes)?;
        let header = header::parse(&bytes, self.file.path())?;
        if !header.checkpoints.is_empty() {
            self.header = header;
        }
        Ok(())
    }
}

impl Source for Ring {
    fn header(&self) -> &Header {
        &self.header
    }

    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn path_at(&self, _: Lsn) -> &Path {
        self.file.path()
    }

    fn fetch(&self, start: Lsn, length: u64, fetch: Fetch) -> Result<(Bytes, Framing), Error> {
        let geometry = Geometry { first_lsn: self.header.first_lsn, capacity: self.capacity };
        let offset = geometry.file_offset(start);
        let before_wrap = self.capacity - geometry.position(start);
        let framing = Framing::new(Spacing::Dense, &self.header)
            .with_sequence_bit(geometry.sequence_bit(start), before_wrap as usize);
        if fetch == Fetch::Map && length <= before_wrap {
            return Ok((Bytes::Mapped(self.file.map(offset, length as usize)?), framing));
        }
        let mut bytes = vec![0; length as usize];
        let (head, tail) = bytes.split_at_mut(length.min(before_wrap) as usize);
        self.file.read(offset, head)?;
        if !tail.is_empty() {
            self.file.read(PAYLOAD_START, tail)?;
        }
        Ok((Bytes::Copied(bytes), framing))
    }
}
