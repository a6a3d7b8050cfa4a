//! A running server's ring, read in the form that an archive stores.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use recover_crypto::{KeyProblem, Keys, Mode};
use recover_format::Lsn;
use recover_format::checksum::{crc, crc_append};
use recover_storage::Storage;

use crate::cipher::{LogCipher, Parameters, Scratch};
use crate::ending::tail::{BLOCK, Look, look};
use crate::error::Error;
use crate::log::Log;
use crate::mini_transaction::MiniTransaction;
use crate::scan::find_end;

/// An archive has no laps, so its mini-transactions all end as those of a first one do.
const END_BYTE: u8 = 1;

/// What a mini-transaction is recognised by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Mark {
    pub end: Lsn,
    /// Its checksum in the archive.
    pub sum: u32,
}

/// What it takes to store a ring's records under the parameters of an archive that has others.
struct Ciphers {
    ring: LogCipher,
    archive: LogCipher,
}

pub(super) struct Reading {
    pub look: Look,
    /// The mini-transactions that it has found.
    pub bytes: Vec<u8>,
    pub marks: Vec<Mark>,
}

pub(super) struct Ring {
    pub log: Log,
    storage: Storage,
    keys: Arc<Keys>,
    /// That of the archive.
    pub encryption: Option<Parameters>,
}

impl Ring {
    /// For `archive`, or for a new one.
    pub(super) fn open(
        storage: &Storage,
        path: &Path,
        keys: &Arc<Keys>,
        archive: Option<&Log>,
    ) -> Result<Self, Error> {
        let log = Log::open_live(storage, path)?;
        let own = log.header().encryption.map(|parameters| Parameters { is_by_record: false, ..parameters });
        let encryption = archive.map_or(own, |archive| archive.header().encryption);
        Self { log, storage: storage.clone(), keys: Arc::clone(keys), encryption }.checked()
    }

    /// The file that now has its name.
    pub(super) fn successor(&self) -> Result<Self, Error> {
        let log = Log::open_live(&self.storage, self.log.path())?;
        Self { log, storage: self.storage.clone(), keys: Arc::clone(&self.keys), encryption: self.encryption }
            .checked()
    }

    fn checked(self) -> Result<Self, Error> {
        if self.log.has_blocks() {
            return Err(Error::FormatSwitched(self.log.path().to_owned()));
        }
        if self.log.is_encrypted() != self.encryption.is_some() {
            return Err(Error::EncryptionSwitched(self.log.path().to_owned()));
        }
        self.ciphers(Mode::Cbc)?;
        Ok(self)
    }

    /// From where to where it holds log now.
    pub(super) fn extent(&mut self) -> Result<Range<Lsn>, Error> {
        self.log.refresh_header()?;
        let end = find_end(&self.log, self.log.newest_checkpoint()?.marker)?;
        // The server writes whole blocks, so a ring is overwritten a little beyond its end.
        Ok(Lsn((end + BLOCK).0.saturating_sub(self.log.capacity())).max(self.log.first_lsn())..end)
    }

    /// The whole mini-transactions in about `length` bytes from `start` on.
    pub(super) fn read(&self, start: Lsn, length: u64) -> Result<Reading, Error> {
        let look = look(&self.log, start, length)?;
        let mut bytes = look.window.bytes_before(look.end).to_vec();
        let ciphers = if look.end > start && self.needs_new_encryption() {
            self.ciphers(self.find_mode(start)?)?
        } else {
            None
        };
        let mut scratch = Scratch::default();
        let mut marks = Vec::new();
        for stored in
            look.window.mini_transactions().verified_before().take_while(|stored| stored.end <= look.end)
        {
            let target = &mut bytes[look.window.offset_of(stored.start)..look.window.offset_of(stored.end)];
            target[stored.records().len()] = END_BYTE;
            let sum = match &ciphers {
                Some(ciphers) => encrypt_again(stored, target, ciphers, &mut scratch),
                None => stored.sum(),
            };
            marks.push(Mark { end: stored.end, sum });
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
        for stored in reading
            .look
            .window
            .mini_transactions()
            .verified_before()
            .take_while(|stored| stored.end <= range.end)
        {
            if stored.start < range.start {
                continue;
            }
            match &cipher {
                Some(cipher) => visit(&stored.decrypted(cipher, &mut scratch)),
                None => visit(&stored),
            }
        }
    }

    fn needs_new_encryption(&self) -> bool {
        self.log.header().encryption != self.encryption
    }

    /// The ciphers of the ring and of the archive, if they differ.
    fn ciphers(&self, mode: Mode) -> Result<Option<Ciphers>, Error> {
        let path = || self.log.path().to_owned();
        let cipher = |parameters| {
            LogCipher::new(parameters, &self.keys, mode).map_err(|problem| match problem {
                KeyProblem::NoKeyFile => Error::NeedsKey(path()),
                problem => Error::Key { path: path(), problem },
            })
        };
        match (self.log.header().encryption, self.encryption) {
            (Some(ring), Some(archive)) if ring != archive => {
                Ok(Some(Ciphers { ring: cipher(ring)?, archive: cipher(archive)? }))
            }
            _ => Ok(None),
        }
    }

    /// Until the log has a record that is long enough to show it, either mode gives the same bytes.
    fn find_mode(&self, lsn: Lsn) -> Result<Mode, Error> {
        if let Some(parameters) = self.log.header().encryption
            && (self.keys.mode().is_none() || !self.keys.is_confirmed(parameters.key()))
        {
            self.log.find_cipher(parameters, &self.keys, lsn)?;
        }
        Ok(self.keys.mode().unwrap_or(Mode::Cbc))
    }
}

/// Changes `target`, a copy of `stored`, to the archive's encryption, and returns its new checksum.
fn encrypt_again(
    stored: MiniTransaction<'_>,
    target: &mut [u8],
    ciphers: &Ciphers,
    scratch: &mut Scratch,
) -> u32 {
    let (records, trailer) = target.split_at_mut(stored.records().len());
    ciphers.ring.decrypt(records, stored.nonce(), &mut scratch.bodies);
    ciphers.archive.encrypt(records, stored.nonce(), &mut scratch.bodies);
    let sum = crc_append(crc(records), stored.nonce());
    if let Some(field) = trailer.last_chunk_mut() {
        *field = sum.to_be_bytes();
    }
    sum
}
