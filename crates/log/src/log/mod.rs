//! An open log, whatever its container.

mod chain;
mod key;
mod open;

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use recover_format::Lsn;
use recover_storage::ReadableFile;

pub use self::chain::Link;
use crate::cipher::LogCipher;
use crate::error::Error;
use crate::source::archive::{Archive, Part};
use crate::source::blocks::Blocks;
use crate::source::blocks::part::BlockPart;
use crate::source::ring::{Geometry, Ring};
use crate::source::{CheckpointBlock, Fetch, Header, MAXIMUM_SIZE, Source, Spacing};
use crate::window::Window;

/// Most mini-transactions are far shorter.
const USUAL_SIZE: u64 = 16 << 10;

#[derive(Debug)]
enum Container {
    Ring(Ring),
    Archive(Archive),
    Blocks(Box<Blocks>),
}

/// An open redo log.
#[derive(Debug)]
pub struct Log {
    container: Container,
    /// For records that are encrypted. Blocks come out of their source plain.
    cipher: Option<Arc<LogCipher>>,
    /// A server may be writing it, so it is never mapped, and whatever is read is verified.
    is_live: bool,
}

impl Log {
    fn source(&self) -> &dyn Source {
        match &self.container {
            Container::Ring(ring) => ring,
            Container::Archive(archive) => archive,
            Container::Blocks(blocks) => &**blocks,
        }
    }

    /// Its `ib_logfile0`.
    fn file(&self) -> Option<&ReadableFile> {
        match &self.container {
            Container::Ring(ring) => Some(ring.file()),
            Container::Archive(_) => None,
            Container::Blocks(blocks) => blocks.file(),
        }
    }

    pub(crate) fn blocks(&self) -> Option<&Blocks> {
        if let Container::Blocks(blocks) = &self.container { Some(blocks) } else { None }
    }

    /// The files of an archive in the server's format. Other logs have none.
    pub(crate) fn parts(&self) -> &[Part] {
        if let Container::Archive(archive) = &self.container { archive.parts() } else { &[] }
    }

    /// The same for an archive of blocks.
    pub(crate) fn block_parts(&self) -> &[BlockPart] {
        self.blocks().map_or(&[], Blocks::parts)
    }

    /// Whether it is the log of MariaDB 10.5 to 10.7.
    pub fn has_blocks(&self) -> bool {
        self.header().has_blocks
    }

    pub(crate) fn spacing(&self) -> Spacing {
        self.blocks().map_or(Spacing::Dense, Blocks::spacing)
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

    /// Whether it is a run of archive files, and not an `ib_logfile0`.
    pub fn is_archive(&self) -> bool {
        !self.parts().is_empty() || !self.block_parts().is_empty()
    }

    /// Whether its records are stored encrypted (`innodb_encrypt_log`).
    pub fn is_encrypted(&self) -> bool {
        self.header().encryption.is_some()
    }

    /// Whether a server may be writing it.
    pub(crate) fn is_live(&self) -> bool {
        self.is_live
    }

    /// Whether it is a ring of 10.8 or later, of a size that a server creates.
    pub(crate) fn has_server_size(&self) -> bool {
        matches!(&self.container, Container::Ring(ring) if ring.has_server_size())
    }

    /// That of a ring's open file.
    fn inode(&self) -> Option<u64> {
        Some(self.file()?.metadata().ok()?.ino())
    }

    /// Resizing or rebuilding a ring puts a new file under its name. For a moment there may be none.
    pub(crate) fn is_replaced(&self) -> bool {
        self.path().metadata().is_ok_and(|metadata| Some(metadata.ino()) != self.inode())
    }

    /// When a ring was last written, other than through a mapping.
    pub(crate) fn written(&self) -> Option<SystemTime> {
        let metadata = self.path().metadata().ok()?;
        if Some(metadata.ino()) == self.inode() { metadata.modified().ok() } else { None }
    }

    /// Takes in the checkpoints that a running server has written since.
    pub(crate) fn refresh_header(&mut self) -> Result<(), Error> {
        match &mut self.container {
            Container::Ring(ring) => ring.refresh_header(),
            Container::Archive(_) => Ok(()),
            Container::Blocks(blocks) => blocks.refresh_header(),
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
        let fetch = if self.is_live { Fetch::Read } else { fetch };
        let (bytes, framing) = self.source().fetch(start, length.clamp(1, self.capacity()), fetch)?;
        Ok(Window::new(start, bytes, framing, self.cipher.clone()))
    }

    /// How many LSNs a mini-transaction can take.
    pub(crate) fn longest(&self) -> u64 {
        self.spacing().advance(Lsn(0), MAXIMUM_SIZE as usize).0
    }

    /// A window that holds all of the mini-transaction at `start`, if one is there.
    pub(crate) fn window_of_one(&self, start: Lsn) -> Result<Window, Error> {
        let window = self.window(start, USUAL_SIZE)?;
        if window.is_cut_short(start) { self.window(start, self.longest()) } else { Ok(window) }
    }

    /// A window that holds all of each mini-transaction that starts in `range`. Its user must [check](Window::check) it.
    pub(crate) fn fetch_starting_in(&self, range: Range<Lsn>) -> Result<Window, Error> {
        let length = range.end - range.start;
        // What is mapped costs nothing until it is used, but blocks are copied.
        if self.has_blocks() {
            let window = self.window(range.start, length + USUAL_SIZE)?;
            let is_cut = window.end() >= range.end + USUAL_SIZE;
            if !is_cut || window.find_boundary(range.end..window.end()).is_some() {
                return Ok(window);
            }
        }
        self.fetch(range.start, length + self.longest(), Fetch::Map)
    }

    /// Whether a valid mini-transaction starts at `lsn`.
    pub fn has_boundary_at(&self, lsn: Lsn) -> Result<bool, Error> {
        if lsn < self.first_lsn() {
            return Ok(false);
        }
        let window = self.window_of_one(lsn)?;
        Ok(window.may_start_at_boundary() && window.has_boundary_at(lsn))
    }

    /// A verified stretch of the log with its records decrypted. Their checksums then no longer hold.
    pub fn plain_window(&self, range: Range<Lsn>) -> Result<Window, Error> {
        self.fetch_plain(range, Fetch::Read)
    }

    /// The same, or a mapped window, which its user must [check](Window::check).
    pub(crate) fn fetch_plain(&self, range: Range<Lsn>, fetch: Fetch) -> Result<Window, Error> {
        let window = self.fetch(range.start, range.end - range.start, fetch)?;
        window.populate(range.end);
        let has_changed = if self.has_blocks() {
            window.end() < range.end
        } else {
            self.is_live && window.mini_transactions().last().is_none_or(|last| last.end != range.end)
        };
        if has_changed {
            return Err(Error::Changed { path: self.path().to_owned(), lsn: range.start });
        }
        let Some(plain) = window.decrypted(range.start..range.end.min(window.end())) else {
            return Ok(window);
        };
        window.check()?;
        Ok(plain)
    }
}
