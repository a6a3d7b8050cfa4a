//! An open log, whatever its container.

mod chain;
mod key;
mod open;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use recover_format::Lsn;

pub use self::chain::Link;
use crate::cipher::LogCipher;
use crate::error::Error;
use crate::source::archive::{Archive, Part};
use crate::source::ring::{Geometry, Ring};
use crate::source::{CheckpointBlock, Fetch, Header, MAXIMUM_SIZE, Source};
use crate::window::Window;

/// Most mini-transactions are far shorter.
const USUAL_SIZE: u64 = 16 << 10;

#[derive(Debug)]
enum Container {
    Ring(Ring),
    Archive(Archive),
}

/// An open redo log.
#[derive(Debug)]
pub struct Log {
    container: Container,
    cipher: Option<Arc<LogCipher>>,
}

impl Log {
    fn source(&self) -> &dyn Source {
        match &self.container {
            Container::Ring(ring) => ring,
            Container::Archive(archive) => archive,
        }
    }

    fn ring(&self) -> Option<&Ring> {
        match &self.container {
            Container::Ring(ring) => Some(ring),
            Container::Archive(_) => None,
        }
    }

    /// The files of an archive. A ring has none.
    pub(crate) fn parts(&self) -> &[Part] {
        match &self.container {
            Container::Ring(_) => &[],
            Container::Archive(archive) => archive.parts(),
        }
    }

    /// What its container said of it when it was opened.
    pub fn header(&self) -> &Header {
        self.source().header()
    }

    /// The LSN of the first byte that was ever stored in it. A ring may have overwritten that since.
    pub fn first_lsn(&self) -> Lsn {
        self.header().first_lsn
    }

    /// How many bytes of log it holds at once.
    pub fn capacity(&self) -> u64 {
        self.source().capacity()
    }

    /// Its file, or the first of them.
    pub fn path(&self) -> &Path {
        self.path_at(self.first_lsn())
    }

    /// The file that holds `lsn`.
    pub(crate) fn path_at(&self, lsn: Lsn) -> &Path {
        self.source().path_at(lsn)
    }

    /// Whether it is a run of `ib_*.log` files, and not an `ib_logfile0`.
    pub fn is_archive(&self) -> bool {
        matches!(self.container, Container::Archive(_))
    }

    /// Whether its records are stored encrypted (`innodb_encrypt_log`).
    pub fn is_encrypted(&self) -> bool {
        self.header().encryption.is_some()
    }

    /// Whether a server may be writing it.
    pub(crate) fn is_live(&self) -> bool {
        self.ring().is_some_and(Ring::is_live)
    }

    /// Whether it is a ring of a size that a server creates.
    pub(crate) fn has_server_size(&self) -> bool {
        self.ring().is_some_and(Ring::has_server_size)
    }

    /// That of a ring's open file.
    pub(crate) fn inode(&self) -> Option<u64> {
        self.ring()?.inode()
    }

    /// Takes in the checkpoints that a running server has written since.
    pub(crate) fn refresh_header(&mut self) -> Result<(), Error> {
        match &mut self.container {
            Container::Ring(ring) => ring.refresh_header(),
            Container::Archive(_) => Ok(()),
        }
    }

    /// How far into the ring `lsn` lies. An archive counts as a ring on its first lap.
    pub(crate) fn position(&self, lsn: Lsn) -> u64 {
        Geometry { first_lsn: self.first_lsn(), capacity: self.capacity() }.position(lsn)
    }

    /// The newer checkpoint block of a ring.
    pub(crate) fn newest_checkpoint(&self) -> Result<CheckpointBlock, Error> {
        let newest = self.header().checkpoints.iter().max_by_key(|block| block.lsn);
        newest.copied().ok_or_else(|| Error::NoCheckpoint(self.path().to_owned()))
    }

    /// Where the markers start that the last file of an archive with any lists, oldest first.
    pub fn markers(&self) -> Result<Vec<Lsn>, Error> {
        for part in self.parts().iter().rev() {
            let markers = part.markers()?;
            if !markers.is_empty() {
                return Ok(markers);
            }
        }
        Ok(Vec::new())
    }

    /// Reads up to `length` bytes from `start` on into memory. [`crate::recv_scan_log`] takes a long log in parts.
    pub fn window(&self, start: Lsn, length: u64) -> Result<Window, Error> {
        self.fetch(start, length, Fetch::Read)
    }

    /// The same, or a mapped window, which its user must [check](Window::check).
    pub(crate) fn fetch(&self, start: Lsn, length: u64, fetch: Fetch) -> Result<Window, Error> {
        let (bytes, framing) = self.source().fetch(start, length.clamp(1, self.capacity()), fetch)?;
        Ok(Window::new(start, bytes, framing, self.cipher.clone()))
    }

    /// A window that holds all of the mini-transaction at `start`, if one is there.
    pub(crate) fn window_of_one(&self, start: Lsn) -> Result<Window, Error> {
        let window = self.window(start, USUAL_SIZE)?;
        if window.is_cut_short(start) { self.window(start, MAXIMUM_SIZE) } else { Ok(window) }
    }

    /// Whether a valid mini-transaction starts at `lsn`.
    pub fn has_boundary_at(&self, lsn: Lsn) -> Result<bool, Error> {
        Ok(lsn >= self.first_lsn() && self.window_of_one(lsn)?.has_boundary_at(lsn))
    }

    /// A verified stretch of the log with its records decrypted. Their checksums then no longer hold.
    pub fn plain_window(&self, range: Range<Lsn>) -> Result<Window, Error> {
        self.fetch_plain(range, Fetch::Read)
    }

    /// The same, or a mapped window, which its user must [check](Window::check).
    pub(crate) fn fetch_plain(&self, range: Range<Lsn>, fetch: Fetch) -> Result<Window, Error> {
        let window = self.fetch(range.start, range.end - range.start, fetch)?;
        window.populate(range.end);
        if self.is_live() && window.mini_transactions().last().is_none_or(|last| last.end != range.end) {
            return Err(Error::Changed { path: self.path().to_owned(), lsn: range.start });
        }
        let Some(plain) = window.decrypted(range.start..range.end.min(window.end())) else {
            return Ok(window);
        };
        window.check()?;
        Ok(plain)
    }
}
