//! The events of one binary log file. Sizes are in bytes, and integers are little-endian.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, Digest};
use recover_format::checksum::is_zero;
use recover_storage::Context;

use crate::error::Error;

/// One event (`Log_event`).
///
/// ```text
/// 0         4         5              9         13        17         19
/// │ time: 4 │ kind: 1 │ server id: 4 │ size: 4 │ end: 4  │ flags: 2 │ body │ CRC-32: 4 │
/// ```
///
/// The size counts all of it, and the end is its offset plus that. The checksum is there if the file's header says so.
pub(crate) struct Event<'a> {
    pub kind: EventKind,
    pub server: u32,
    /// At most [`KEPT_BODY`] bytes.
    pub body: &'a [u8],
    pub start: u64,
    pub end: u64,
}

const TIME: usize = 0;
const KIND: usize = 4;
const SERVER: usize = 5;
const SIZE: usize = 9;
const END: usize = 13;
const FLAGS: usize = 17;
const HEADER: usize = 19;
const CHECKSUM: usize = 4;

/// Of longer events only so much is kept. What matters here comes at their start.
pub(crate) const KEPT_BODY: usize = 64 << 10;

/// `Log_event_type`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct EventKind(u8);

impl EventKind {
    pub(crate) const QUERY: Self = Self(2);
    /// Closes a file at shutdown.
    pub(crate) const STOP: Self = Self(3);
    /// Closes a file, and names the next.
    pub(crate) const ROTATE: Self = Self(4);
    const FORMAT_DESCRIPTION: Self = Self(15);
    /// Commits a transaction that the server has prepared in the engines.
    pub(crate) const XID: Self = Self(16);
    pub(crate) const TABLE_MAP: Self = Self(19);
    /// Its body repeats the XID of its group's GTID event.
    pub(crate) const XA_PREPARE: Self = Self(38);
    pub(crate) const BINLOG_CHECKPOINT: Self = Self(161);
    pub(crate) const GTID: Self = Self(162);
    pub(crate) const GTID_LIST: Self = Self(163);
    /// All later events of the file are encrypted.
    const START_ENCRYPTION: Self = Self(164);
    pub(crate) const COMPRESSED_QUERY: Self = Self(165);
}

impl Event<'_> {
    /// The whole body of an Xid event: the number by which the undo log knows the transaction too.
    pub(crate) fn xid_number(&self) -> Option<u64> {
        self.body.first_chunk().copied().map(u64::from_le_bytes)
    }
}

/// What the start of a file says. After the magic number comes an event (`Format_description_log_event`):
///
/// ```text
/// │ FE 62 69 6E │ event header: 19 │ version: 2 │ server's version: 50 │ created: 4 │ … │ algorithm: 1 │ CRC-32: 4 │
/// ```
///
/// It ends with the checksum's algorithm and room for a checksum even if there is none. The server clears one of its
/// flags in place when it closes the file.
#[derive(Clone, Copy, Default)]
pub(crate) struct FileHeader {
    /// When the file was begun, in seconds since 1970.
    pub begun: u32,
    /// The server has not closed it.
    pub is_in_use: bool,
    pub is_relay_log: bool,
    /// `created` is a time, and not 0, if the server has just started or reset its log.
    pub is_first_of_process: bool,
    has_checksums: bool,
}

const MAGIC: &[u8; 4] = b"\xfebin";
/// Among the event's flags: `LOG_EVENT_BINLOG_IN_USE_F` and `LOG_EVENT_RELAY_LOG_F`.
const IN_USE: u8 = 0x01;
const RELAY_LOG: u8 = 0x40;
/// In its body.
const CREATED: Range<usize> = 52..56;
const ALGORITHM_CRC32: u8 = 1;

/// How a file may end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tail {
    Whole,
    /// In half an event, or in zeros, as after a crash.
    MayBeTorn,
}

pub(crate) struct EventReader {
    path: PathBuf,
    file: BufReader<File>,
    /// Of the next event.
    offset: u64,
    length: u64,
    /// Of the last event that was read.
    header: [u8; HEADER],
    body: Vec<u8>,
    pub file_header: FileHeader,
}

impl EventReader {
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        let file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(Error::Missing(path.to_owned())),
            other => other.context("open", path)?,
        };
        let length = file.metadata().context("examine", path)?.len();
        let mut reader = Self {
            path: path.to_owned(),
            file: BufReader::with_capacity(KEPT_BODY, file),
            offset: MAGIC.len() as u64,
            length,
            header: [0; _],
            body: Vec::new(),
            file_header: FileHeader::default(),
        };
        let mut magic = [0; MAGIC.len()];
        let starts_well =
            reader.file.read_exact(&mut magic).is_ok() && magic == *MAGIC && reader.read_event()?;
        if !starts_well || reader.kind() != EventKind::FORMAT_DESCRIPTION {
            return Err(Error::Damaged { path: reader.path, offset: 0 });
        }
        // It was read as if there were no checksums, so its own is part of the body.
        let algorithm = reader.body.iter().nth_back(CHECKSUM);
        reader.file_header = FileHeader {
            begun: reader.field(TIME),
            is_in_use: reader.header[FLAGS] & IN_USE != 0,
            is_relay_log: reader.header[FLAGS] & RELAY_LOG != 0,
            is_first_of_process: reader.body.get(CREATED).is_some_and(|time| !is_zero(time)),
            has_checksums: algorithm == Some(&ALGORITHM_CRC32),
        };
        Ok(reader)
    }

    /// `None` at the end of the file.
    pub(crate) fn next(&mut self, tail: Tail) -> Result<Option<Event<'_>>, Error> {
        let offset = self.offset;
        if offset == self.length {
            return Ok(None);
        }
        if !self.read_event()? {
            let is_torn = tail == Tail::MayBeTorn && self.is_torn_at(offset)?;
            return if is_torn { Ok(None) } else { Err(Error::Damaged { path: self.path.clone(), offset }) };
        }
        if self.kind() == EventKind::START_ENCRYPTION {
            return Err(Error::Encrypted(self.path.clone()));
        }
        Ok(Some(self.event(offset)))
    }

    /// The number in the Xid event that ends at `end`, if one does. This reads nothing else.
    pub(crate) fn xid_ending_at(mut self, end: u64) -> Option<u64> {
        let start = end.checked_sub((HEADER + size_of::<u64>() + self.checksum_size()) as u64)?;
        self.offset = start;
        self.file.seek(SeekFrom::Start(start)).ok()?;
        let is_there = self.read_event().ok()? && self.kind() == EventKind::XID && self.offset == end;
        if is_there { self.event(start).xid_number() } else { None }
    }

    /// The one that has just been read from `start`.
    fn event(&self, start: u64) -> Event<'_> {
        Event { kind: self.kind(), server: self.field(SERVER), body: &self.body, start, end: self.offset }
    }

    /// Whether the event at `offset` that could not be read is the last, with at most zeros after it.
    fn is_torn_at(&mut self, offset: u64) -> Result<bool, Error> {
        if self.length - offset < HEADER as u64 {
            return Ok(true);
        }
        // The header also has the event's end, so a damaged size does not pass for a torn event.
        let size = self.field(SIZE);
        let end = self.field(END);
        if offset + u64::from(size) > self.length && (end == 0 || end == size.wrapping_add(offset as u32)) {
            return Ok(true);
        }
        loop {
            match self.file.fill_buf().context("read", &self.path)? {
                [] => return Ok(true),
                bytes if !is_zero(bytes) => return Ok(false),
                bytes => {
                    let length = bytes.len();
                    self.file.consume(length);
                }
            }
        }
    }

    fn kind(&self) -> EventKind {
        EventKind(self.header[KIND])
    }

    fn checksum_size(&self) -> usize {
        if self.file_header.has_checksums { CHECKSUM } else { 0 }
    }

    fn field(&self, offset: usize) -> u32 {
        u32::from_le_bytes(*self.header[offset..].first_chunk().unwrap_or(&[0; 4]))
    }

    /// False if the event is incomplete, or its checksum wrong.
    fn read_event(&mut self) -> Result<bool, Error> {
        let available = self.length.saturating_sub(self.offset);
        if available < HEADER as u64 {
            return Ok(false);
        }
        self.file.read_exact(&mut self.header).context("read", &self.path)?;
        let size = u64::from(self.field(SIZE));
        let trailer = self.checksum_size() as u64;
        if !(HEADER as u64 + trailer..=available).contains(&size) {
            return Ok(false);
        }
        let mut digest = Digest::new(CrcAlgorithm::Crc32IsoHdlc);
        digest.update(&self.header);
        let mut remaining = size - HEADER as u64 - trailer;
        self.body.resize(remaining.min(KEPT_BODY as u64) as usize, 0);
        self.file.read_exact(&mut self.body).context("read", &self.path)?;
        digest.update(&self.body);
        remaining -= self.body.len() as u64;
        if remaining > 0 {
            std::io::copy(&mut self.file.by_ref().take(remaining), &mut digest)
                .context("read", &self.path)?;
        }
        let mut stored = [0; CHECKSUM];
        self.file.read_exact(&mut stored[..trailer as usize]).context("read", &self.path)?;
        self.offset += size;
        Ok(!self.file_header.has_checksums || digest.finalize() == u64::from(u32::from_le_bytes(stored)))
    }
}
