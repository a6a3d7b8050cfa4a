//! From an LSN to the bytes of the log, across the wrap of a ring or the files of an archive.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use memmap2::MmapOptions;
use recover_crypto::Keys;
use recover_format::Lsn;
use recover_storage::Context;

use crate::archive::Part;
use crate::encryption::{LogCipher, NONCE_SIZE, Parameters};
use crate::frame::Framing;
use crate::header::HeaderBytes;
use crate::window::Bytes;
use crate::{Error, Header, PAYLOAD_START, Window};

/// The smallest log that a server creates.
const MINIMUM_SERVER_LOG: u64 = 4 << 20;
const MARKER_SIZE: u64 = 16;

pub(crate) fn is_server_size(length: u64) -> bool {
    length >= MINIMUM_SERVER_LOG && length.is_multiple_of(4096)
}

#[derive(Debug)]
enum Files {
    Ring(File),
    /// Never empty. Each is opened only while it is read, since there may be thousands.
    Archive(Vec<Part>),
}

/// An open redo log.
#[derive(Debug)]
pub struct Log {
    path: PathBuf,
    files: Files,
    /// A server may be writing it, so it is never mapped, and whatever is read is verified.
    is_live: bool,
    header: Header,
    capacity: u64,
    cipher: Option<Arc<LogCipher>>,
}

impl Log {
    /// Opens an `ib_logfile0`: a server's ring, or a backup's log.
    pub fn open(path: &Path, keys: &Keys) -> Result<Self, Error> {
        Self::open_without_key(path)?.with_key(keys)
    }

    pub(crate) fn with_key(mut self, keys: &Keys) -> Result<Self, Error> {
        let newest = self.header.checkpoints.iter().map(|(lsn, _)| *lsn).max().or(self.markers()?.pop());
        if let Some(parameters) = self.header.encryption {
            self.cipher = Some(self.find_cipher(parameters, keys, newest.unwrap_or(self.first_lsn()))?);
        }
        Ok(self)
    }

    pub(crate) fn live(self) -> Self {
        if let Files::Ring(file) = &self.files {
            // Pages read ahead would only have to be dropped again at each of the server's direct writes.
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::Random);
        }
        Self { is_live: true, ..self }
    }

    pub(crate) fn from_parts(parts: Vec<Part>, encryption: Option<Parameters>) -> Self {
        let (path, first_lsn) =
            parts.first().map(|part| (part.path.clone(), part.first_lsn)).unwrap_or_default();
        let header = Header { first_lsn, creator: String::new(), encryption, checkpoints: Vec::new() };
        let capacity = parts.iter().map(|part| part.capacity).sum();
        Self { path, files: Files::Archive(parts), is_live: false, header, capacity, cipher: None }
    }

    /// Takes in the checkpoints that a running server has written since. A torn block waits for the next time.
    pub(crate) fn refresh_header(&mut self) -> Result<(), Error> {
        if let Files::Ring(file) = &self.files {
            let mut bytes: HeaderBytes = [0; _];
            file.read_exact_at(&mut bytes, 0).context("read", &self.path)?;
            let header = Header::parse(&bytes, &self.path)?;
            if !header.checkpoints.is_empty() {
                self.header = header;
            }
        }
        Ok(())
    }

    pub(crate) fn inode(&self) -> Option<u64> {
        if let Files::Ring(file) = &self.files {
            file.metadata().ok().map(|metadata| metadata.ino())
        } else {
            None
        }
    }

    /// The checkpoint LSN and the marker LSN of a ring's newer block.
    pub(crate) fn newest_checkpoint(&self) -> Result<(Lsn, Lsn), Error> {
        self.header
            .checkpoints
            .iter()
            .copied()
            .max_by_key(|(lsn, _)| *lsn)
            .ok_or_else(|| Error::NoCheckpoint(self.path.clone()))
    }

    /// Where the markers start that the last file of an archive with any lists, oldest first.
    pub fn markers(&self) -> Result<Vec<Lsn>, Error> {
        for part in self.parts().iter().rev() {
            if let Some((_, markers)) = part.slots()?.filter(|(_, markers)| !markers.is_empty()) {
                return Ok(markers);
            }
        }
        Ok(Vec::new())
    }

    pub(crate) fn parts(&self) -> &[Part] {
        if let Files::Archive(parts) = &self.files { parts } else { &[] }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.is_live
    }

    pub fn is_archive(&self) -> bool {
        !self.parts().is_empty()
    }

    pub fn is_encrypted(&self) -> bool {
        self.header.encryption.is_some()
    }

    /// The file that holds `lsn`.
    pub(crate) fn path_at(&self, lsn: Lsn) -> PathBuf {
        self.parts().iter().rfind(|part| part.first_lsn <= lsn).map_or(&self.path, |part| &part.path).clone()
    }

    pub fn read_header(path: &Path) -> Result<Header, Error> {
        Ok(Self::open_without_key(path)?.header)
    }

    pub(crate) fn open_without_key(path: &Path) -> Result<Self, Error> {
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
        let (files, capacity) = (Files::Ring(file), length - PAYLOAD_START);
        Ok(Self { path: path.to_owned(), files, is_live: false, header, capacity, cipher: None })
    }

    pub fn first_lsn(&self) -> Lsn {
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
        !self.is_archive() && is_server_size(PAYLOAD_START + self.capacity)
    }

    /// How far into the ring `lsn` lies.
    pub(crate) fn position(&self, lsn: Lsn) -> u64 {
        (lsn - self.header.first_lsn) % self.capacity
    }

    /// Up to `length` bytes from `start` on. They are mapped unless they straddle the wrap or two files.
    pub fn window(&self, start: Lsn, length: u64) -> Result<Window, Error> {
        let length = length.clamp(1, self.capacity);
        let nonce = if self.is_encrypted() { NONCE_SIZE } else { 0 };
        let (bytes, framing) = match &self.files {
            Files::Ring(file) => {
                let (position, lap) = (self.position(start), (start - self.first_lsn()) / self.capacity);
                let wrap = (self.capacity - position) as usize;
                (
                    self.read_ring(file, position, length)?,
                    Framing { end_byte: Some(lap.is_multiple_of(2).into()), wrap, nonce },
                )
            }
            Files::Archive(parts) => {
                (read_parts(parts, start, length)?, Framing { end_byte: None, wrap: usize::MAX, nonce })
            }
        };
        Ok(Window { start, bytes, framing, cipher: self.cipher.clone() })
    }

    fn read_ring(&self, file: &File, position: u64, length: u64) -> Result<Bytes, Error> {
        let before_wrap = length.min(self.capacity - position);
        if before_wrap == length && !self.is_live {
            return map(file, &self.path, PAYLOAD_START + position, length);
        }
        let mut bytes = vec![0; length as usize];
        let (head, tail) = bytes.split_at_mut(before_wrap as usize);
        file.read_exact_at(head, PAYLOAD_START + position).context("read", &self.path)?;
        file.read_exact_at(tail, PAYLOAD_START).context("read", &self.path)?;
        Ok(Bytes::Copied(bytes))
    }

    /// A verified stretch of the log with its records decrypted. Their checksums then no longer hold.
    pub fn plain_window(&self, range: std::ops::Range<Lsn>) -> Result<Window, Error> {
        let length = range.end - range.start;
        let window = self.window(range.start, length)?;
        window.populate(length as usize);
        if self.is_live && crate::parse_mmap(&window).last().is_none_or(|last| last.end != range.end) {
            return Err(Error::Changed { path: self.path.clone(), lsn: range.start });
        }
        let Some(cipher) = &self.cipher else { return Ok(window) };
        Ok(cipher.decrypt_all(&window, 0, range.end.min(range.start + window.bytes().len() as u64)))
    }
}

#[allow(unsafe_code)]
fn map(file: &File, path: &Path, offset: u64, length: u64) -> Result<Bytes, Error> {
    // SAFETY: the mapping is only read. The directory's locks keep servers from changing its own log, and an
    // archive changes only beyond its last valid mini-transaction.
    let map = unsafe { MmapOptions::new().offset(offset).len(length as usize).map(file) };
    Ok(Bytes::Mapped(map.context("map", path)?))
}

fn read_parts(parts: &[Part], start: Lsn, length: u64) -> Result<Bytes, Error> {
    let (mut bytes, end) = (Vec::new(), start + length);
    let overlapping = parts[parts.partition_point(|part| part.end() <= start)..]
        .iter()
        .take_while(|part| part.first_lsn < end);
    for part in overlapping.filter(|_| parts.first().is_some_and(|first| first.first_lsn <= start)) {
        let file = File::open(&part.path).context("open", &part.path)?;
        let (offset, size) =
            (PAYLOAD_START + (start - part.first_lsn), end.min(part.end()) - start.max(part.first_lsn));
        if size == length {
            return map(&file, &part.path, offset, length);
        }
        let filled = bytes.len();
        bytes.resize(filled + size as usize, 0);
        file.read_exact_at(&mut bytes[filled..], offset).context("read", &part.path)?;
    }
    Ok(Bytes::Copied(bytes))
}
