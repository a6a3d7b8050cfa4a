//! From an LSN to the bytes of the log, across the wrap of a ring.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use memmap2::{Advice, Mmap, MmapOptions};
use recover_crypto::Keys;
use recover_format::Lsn;
use recover_storage::Context;

use crate::encryption::{LogCipher, NONCE_SIZE};
use crate::frame::Framing;
use crate::header::HeaderBytes;
use crate::{Error, Header, PAYLOAD_START};

/// The smallest log that a server creates.
const MINIMUM_SERVER_LOG: u64 = 4 << 20;
const MARKER_SIZE: u64 = 16;

fn is_server_size(length: u64) -> bool {
    length >= MINIMUM_SERVER_LOG && length.is_multiple_of(4096)
}

/// An open redo log.
#[derive(Debug)]
pub struct Log {
    path: PathBuf,
    file: File,
    header: Header,
    capacity: u64,
    cipher: Option<Arc<LogCipher>>,
}

impl Log {
    /// Opens an `ib_logfile0`: a server's ring, or a backup's log.
    pub fn open(path: &Path, keys: &Keys) -> Result<Self, Error> {
        let mut log = Self::open_without_key(path)?;
        if let (Some(parameters), Some((lsn, _))) =
            (log.header.encryption, log.header.checkpoints.iter().max())
        {
            log.cipher = Some(log.find_cipher(parameters, keys, *lsn)?);
        }
        Ok(log)
    }

    pub fn read_header(path: &Path) -> Result<Header, Error> {
        Ok(Self::open_without_key(path)?.header)
    }

    fn open_without_key(path: &Path) -> Result<Self, Error> {
        let file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(Error::Missing(path.to_owned())),
            other => other.context("open", path)?,
        };
        let length = file.metadata().context("examine", path)?.len();
        let cut_short = || Error::CutShort { path: path.to_owned(), length };
        match length {
            0 => return Err(Error::Empty(path.to_owned())),
            1..512 => return Err(cut_short()),
            _ => {}
        }
        let mut bytes: HeaderBytes = [0; _];
        file.read_exact_at(&mut bytes[..length.min(PAYLOAD_START) as usize], 0).context("read", path)?;
        let header = Header::parse(&bytes, path)?;

        if length < PAYLOAD_START + MARKER_SIZE
            || (header.creator.starts_with("MariaDB") && !is_server_size(length))
        {
            return Err(cut_short());
        }
        Ok(Self { path: path.to_owned(), file, header, capacity: length - PAYLOAD_START, cipher: None })
    }

    pub(crate) fn first_lsn(&self) -> Lsn {
        self.header.first_lsn
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// How many bytes of log the file holds at once.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(crate) fn has_server_size(&self) -> bool {
        is_server_size(PAYLOAD_START + self.capacity)
    }

    /// How far into the ring `lsn` lies.
    pub(crate) fn position(&self, lsn: Lsn) -> u64 {
        (lsn - self.header.first_lsn) % self.capacity
    }

    /// Up to `length` bytes from `start` on. They are mapped unless they straddle the wrap.
    pub fn window(&self, start: Lsn, length: u64) -> Result<Window, Error> {
        let length = length.clamp(1, self.capacity);
        let position = self.position(start);
        let before_wrap = self.capacity - position;
        let bytes = if length <= before_wrap {
            Bytes::Mapped(self.map(PAYLOAD_START + position, length)?)
        } else {
            let mut bytes = vec![0; length as usize];
            let (head, tail) = bytes.split_at_mut(before_wrap as usize);
            self.file.read_exact_at(head, PAYLOAD_START + position).context("read", &self.path)?;
            self.file.read_exact_at(tail, PAYLOAD_START).context("read", &self.path)?;
            Bytes::Copied(bytes)
        };
        let lap = (start - self.header.first_lsn) / self.capacity;
        let framing = Framing {
            end_byte: u8::from(lap.is_multiple_of(2)),
            wrap: before_wrap as usize,
            nonce: if self.header.encryption.is_some() { NONCE_SIZE } else { 0 },
        };
        Ok(Window { start, bytes, framing, cipher: self.cipher.clone() })
    }

    /// A verified stretch of the log with its records decrypted. Their checksums then no longer hold.
    pub fn plain_window(&self, range: std::ops::Range<Lsn>) -> Result<Window, Error> {
        let length = range.end - range.start;
        let window = self.window(range.start, length)?;
        window.populate(length as usize);
        let Some(cipher) = &self.cipher else { return Ok(window) };
        let (mut bytes, mut scratch) = (window.bytes().to_vec(), Vec::new());
        for stored in crate::parse_mmap(&window).verified_before() {
            let records = &mut bytes[(stored.start - range.start) as usize..][..stored.records().len()];
            cipher.decrypt(records, stored.nonce(), &mut scratch);
        }
        Ok(Window { bytes: Bytes::Copied(bytes), cipher: None, ..window })
    }

    #[allow(unsafe_code)]
    fn map(&self, offset: u64, length: u64) -> Result<Mmap, Error> {
        // SAFETY: the mapping is only read, and the directory's locks keep servers from changing the file.
        let map = unsafe { MmapOptions::new().offset(offset).len(length as usize).map(&self.file) };
        Ok(map.context("map", &self.path)?)
    }
}

enum Bytes {
    Mapped(Mmap),
    Copied(Vec<u8>),
}

/// A stretch of the log. Dropping it gives its memory back.
pub struct Window {
    pub(crate) start: Lsn,
    bytes: Bytes,
    pub(crate) framing: Framing,
    pub(crate) cipher: Option<Arc<LogCipher>>,
}

impl Window {
    pub fn start(&self) -> Lsn {
        self.start
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Mapped(map) => map,
            Bytes::Copied(bytes) => bytes,
        }
    }

    /// Faults in the first `length` bytes with one call. Without it they come in on first use.
    pub(crate) fn populate(&self, length: usize) {
        if let Bytes::Mapped(map) = &self.bytes {
            let _ = map.advise_range(Advice::PopulateRead, 0, length.min(map.len()));
        }
    }
}
