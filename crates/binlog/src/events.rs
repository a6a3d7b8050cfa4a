//! The events of one binary log file. Integers are little-endian.
//!
//! | Offset in an event | Content |
//! |---|---|
//! | 4 | type |
//! | 5 | server id (4) |
//! | 9 | size, header and checksum included (4) |
//! | 17 | flags (2) |
//! | 19 | body, then a CRC-32 if the file's first event says so |

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, Digest};
use recover_format::checksum::is_zero;
use recover_storage::Context;

use crate::Error;

const MAGIC: &[u8; 4] = b"\xfebin";
const HEADER: usize = 19;
/// Of longer events only so much is kept. What matters here comes at their start.
pub(crate) const KEPT_BODY: usize = 64 << 10;
const CHECKSUM: u64 = 4;

pub(crate) const QUERY: u8 = 2;
pub(crate) const STOP: u8 = 3;
pub(crate) const ROTATE: u8 = 4;
const FORMAT_DESCRIPTION: u8 = 15;
pub(crate) const XID: u8 = 16;
pub(crate) const TABLE_MAP: u8 = 19;
pub(crate) const XA_PREPARE: u8 = 38;
pub(crate) const BINLOG_CHECKPOINT: u8 = 161;
pub(crate) const GTID: u8 = 162;
pub(crate) const GTID_LIST: u8 = 163;
const START_ENCRYPTION: u8 = 164;
pub(crate) const COMPRESSED_QUERY: u8 = 165;

const IN_USE: u8 = 0x01;
const RELAY_LOG: u8 = 0x40;
/// In a file's first event: a time, which is 0 unless the server has just started or reset its log.
const CREATED: usize = 52;

pub(crate) struct Event<'a> {
    pub kind: u8,
    pub server: u32,
    pub body: &'a [u8],
    pub start: u64,
    pub end: u64,
}

pub(crate) struct EventReader {
    path: PathBuf,
    file: BufReader<File>,
    offset: u64,
    length: u64,
    header: [u8; HEADER],
    body: Vec<u8>,
    has_checksums: bool,
    /// When the file was begun, in seconds since 1970.
    pub begun: u32,
    pub is_in_use: bool,
    pub is_relay_log: bool,
    pub is_first_of_process: bool,
}

impl EventReader {
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        let file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(Error::Missing(path.to_owned())),
            other => other.context("open", path)?,
        };
        let length = file.metadata().context("examine", path)?.len();
        let (path, file, offset) =
            (path.to_owned(), BufReader::with_capacity(KEPT_BODY, file), MAGIC.len() as u64);
        let mut reader = Self {
            path,
            file,
            offset,
            length,
            header: [0; _],
            body: Vec::new(),
            has_checksums: false,
            begun: 0,
            is_in_use: false,
            is_relay_log: false,
            is_first_of_process: false,
        };
        let mut magic = [0; MAGIC.len()];
        let starts_well =
            reader.file.read_exact(&mut magic).is_ok() && magic == *MAGIC && reader.read_event()?;
        if !starts_well || reader.header[4] != FORMAT_DESCRIPTION {
            return Err(Error::Damaged { path: reader.path, offset: 0 });
        }
        reader.begun = reader.field(0);
        // This event always ends with the algorithm and room for a checksum.
        reader.has_checksums = reader.body.last_chunk::<5>().is_some_and(|end| end[0] == 1);
        (reader.is_in_use, reader.is_relay_log) =
            (reader.header[17] & IN_USE != 0, reader.header[17] & RELAY_LOG != 0);
        reader.is_first_of_process = reader.body.get(CREATED..CREATED + 4).is_some_and(|time| !is_zero(time));
        Ok(reader)
    }

    /// The next event. If `may_be_torn`, the file may end in half an event.
    pub(crate) fn next(&mut self, may_be_torn: bool) -> Result<Option<Event<'_>>, Error> {
        let offset = self.offset;
        if offset == self.length {
            return Ok(None);
        }
        if !self.read_event()? {
            let is_torn = may_be_torn && self.is_torn_at(offset)?;
            return if is_torn { Ok(None) } else { Err(Error::Damaged { path: self.path.clone(), offset }) };
        }
        if self.header[4] == START_ENCRYPTION {
            return Err(Error::Encrypted(self.path.clone()));
        }
        let (kind, server) = (self.header[4], self.field(5));
        Ok(Some(Event { kind, server, body: &self.body, start: offset, end: self.offset }))
    }

    /// The number in the Xid event that ends at `end`, if one does. This reads nothing else.
    pub(crate) fn xid_ending_at(mut self, end: u64) -> Option<u64> {
        self.offset = end.checked_sub(HEADER as u64 + 8 + if self.has_checksums { CHECKSUM } else { 0 })?;
        self.file.seek(SeekFrom::Start(self.offset)).ok()?;
        let is_there = self.read_event().ok()? && self.header[4] == XID && self.offset == end;
        self.body.first_chunk().filter(|_| is_there).map(|number| u64::from_le_bytes(*number))
    }

    /// Whether the event at `offset` that could not be read is the last, with at most zeros after it.
    fn is_torn_at(&mut self, offset: u64) -> Result<bool, Error> {
        // The header also has the event's end, so a damaged size does not pass for a torn event.
        let (size, end) = (self.field(9), self.field(13));
        if self.length - offset < HEADER as u64
            || (offset + u64::from(size) > self.length
                && (end == 0 || end == size.wrapping_add(offset as u32)))
        {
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
        let (size, trailer) = (u64::from(self.field(9)), if self.has_checksums { CHECKSUM } else { 0 });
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
        let mut stored = [0; 4];
        self.file.read_exact(&mut stored[..trailer as usize]).context("read", &self.path)?;
        self.offset += size;
        Ok(!self.has_checksums || digest.finalize() == u64::from(u32::from_le_bytes(stored)))
    }
}
