//! A running server's ring, read in the form that an archive stores.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use recover_crypto::{KeyProblem, Keys, Mode};
use recover_format::Lsn;
use recover_format::checksum::{crc, crc_append};

use crate::encryption::{LogCipher, Parameters};
use crate::scan::find_end;
use crate::tail::{BLOCK, Look};
use crate::{Error, Log, MiniTransaction, Scratch, parse_mmap};

/// The end of a mini-transaction, and its checksum in the archive.
pub(super) type Mark = (Lsn, u32);

pub(super) struct Reading {
    pub look: Look,
    /// The mini-transactions that it has found.
    pub bytes: Vec<u8>,
    pub marks: Vec<Mark>,
}

pub(super) struct Ring {
    pub log: Log,
    keys: Arc<Keys>,
    /// That of the archive.
    pub encryption: Option<Parameters>,
}

impl Ring {
    /// For `archive`, or for a new one.
    pub(super) fn open(path: &Path, keys: &Arc<Keys>, archive: Option<&Log>) -> Result<Self, Error> {
        let log = Log::open_without_key(path)?.live();
        let own = log.header().encryption.map(|parameters| Parameters { is_by_record: false, ..parameters });
        let encryption = archive.map_or(own, |archive| archive.header().encryption);
        Self { log, keys: Arc::clone(keys), encryption }.checked()
    }

    /// The file that now has its name.
    pub(super) fn successor(&self) -> Result<Self, Error> {
        let log = Log::open_without_key(self.log.path())?.live();
        Self { log, keys: Arc::clone(&self.keys), encryption: self.encryption }.checked()
    }

    fn checked(self) -> Result<Self, Error> {
        if self.log.is_encrypted() != self.encryption.is_some() {
            return Err(Error::EncryptionSwitched(self.log.path().to_owned()));
        }
        self.ciphers(Mode::Cbc)?;
        Ok(self)
    }

    /// Resizing or rebuilding the log puts a new file under its name. For a moment there may be none.
    pub(super) fn is_replaced(&self) -> bool {
        self.log.path().metadata().is_ok_and(|metadata| Some(metadata.ino()) != self.log.inode())
    }

    /// When the file was last written, other than through a mapping.
    pub(super) fn written(&self) -> Option<SystemTime> {
        let metadata = self.log.path().metadata().ok()?;
        metadata.modified().ok().filter(|_| Some(metadata.ino()) == self.log.inode())
    }

    /// From where to where it holds log now.
    pub(super) fn extent(&mut self) -> Result<Range<Lsn>, Error> {
        self.log.refresh_header()?;
        let end = find_end(&self.log, self.log.newest_checkpoint()?.1)?;
        // The server writes whole blocks, so a ring is overwritten a little beyond its end.
        Ok(Lsn((end + BLOCK).0.saturating_sub(self.log.capacity())).max(self.log.first_lsn())..end)
    }

    /// The whole mini-transactions in about `length` bytes from `start` on.
    pub(super) fn read(&self, start: Lsn, length: u64) -> Result<Reading, Error> {
        let look = self.log.look(start, length)?;
        let mut bytes = look.window.bytes()[..(look.end - start) as usize].to_vec();
        let ciphers = if look.end > start && self.needs_new_encryption() {
            self.ciphers(self.find_mode(start)?)?
        } else {
            None
        };
        let (mut scratch, mut marks) = (Scratch::default(), Vec::new());
        for stored in parse_mmap(&look.window).verified_before().take_while(|stored| stored.end <= look.end) {
            let target = &mut bytes[(stored.start - start) as usize..(stored.end - start) as usize];
            target[stored.records().len()] = 1;
            ciphers.iter().for_each(|ciphers| encrypt_again(stored, target, ciphers, &mut scratch));
            marks.extend(target.last_chunk().map(|sum| (stored.end, u32::from_be_bytes(*sum))));
        }
        Ok(Reading { look, bytes, marks })
    }

    /// Hands the mini-transactions of `reading` that lie in `range` to `visit`, with plain records.
    pub(super) fn reveal(
        &self,
        reading: &Reading,
        range: Range<Lsn>,
        visit: &mut dyn FnMut(&MiniTransaction<'_>),
    ) {
        if range.is_empty() {
            return;
        }
        let find_cipher =
            |parameters| LogCipher::new(parameters, &self.keys, self.find_mode(range.start).ok()?).ok();
        let cipher = self.log.header().encryption.and_then(find_cipher);
        if cipher.is_none() && self.log.is_encrypted() {
            return;
        }
        let mut scratch = Scratch::default();
        for stored in
            parse_mmap(&reading.look.window).verified_before().take_while(|stored| stored.end <= range.end)
        {
            match &cipher {
                _ if stored.start < range.start => {}
                Some(cipher) => visit(&stored.decrypted(cipher, &mut scratch)),
                None => visit(&stored),
            }
        }
    }

    fn needs_new_encryption(&self) -> bool {
        self.log.header().encryption != self.encryption
    }

    /// The ciphers of the ring and of the archive, if they differ.
    fn ciphers(&self, mode: Mode) -> Result<Option<[LogCipher; 2]>, Error> {
        let path = || self.log.path().to_owned();
        let cipher = |parameters| {
            LogCipher::new(parameters, &self.keys, mode).map_err(|problem| match problem {
                KeyProblem::NoKeyFile => Error::NeedsKey(path()),
                problem => Error::Key { path: path(), problem },
            })
        };
        let both = self.log.header().encryption.zip(self.encryption).filter(|_| self.needs_new_encryption());
        both.map(|(live, archive)| Ok([cipher(live)?, cipher(archive)?])).transpose()
    }

    /// Until the log has a record that is long enough to show it, either mode gives the same bytes.
    fn find_mode(&self, lsn: Lsn) -> Result<Mode, Error> {
        if let Some(parameters) =
            self.log.header().encryption.filter(|_| self.keys.mode().is_none() || !self.keys.is_confirmed(1))
        {
            self.log.find_cipher(parameters, &self.keys, lsn)?;
        }
        Ok(self.keys.mode().unwrap_or(Mode::Cbc))
    }
}

fn encrypt_again(
    stored: MiniTransaction<'_>,
    target: &mut [u8],
    [old, new]: &[LogCipher; 2],
    scratch: &mut Scratch,
) {
    let (records, trailer) = target.split_at_mut(stored.records().len());
    old.decrypt(records, stored.nonce(), &mut scratch.bodies);
    new.encrypt(records, stored.nonce(), &mut scratch.bodies);
    if let Some(sum) = trailer.last_chunk_mut() {
        *sum = crc_append(crc(records), stored.nonce()).to_be_bytes();
    }
}
