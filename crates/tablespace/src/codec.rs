//! Between a page as it is stored and the plain page that redo and rollback work on. Storing seals the
//! page with its checksum, then [compresses](crate::compression) it, then [encrypts](crate::encryption) it.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use recover_crypto::{Cipher, KeyName, KeyProblem, Keys, Mode};
use recover_format::checksum::{end_with_crc, ends_with_crc, has_trailer_lsn, is_intact, older_crc, seal};
use recover_format::page::{PageHeader, SystemPage};
use recover_format::{Malformed, PageId, SpaceFlags, SpaceId, ensure, read, write};

use crate::compression::{Afterwards, COMPRESSED_ENCRYPTED, expand, is_compressed, shrink, stored_size};
use crate::encryption::{
    Encryption, OLDER_CHECKSUM, encrypted_range, header_fields, initialisation_vector, is_encryptable,
    key_version_offset,
};

/// The key version of a page that is not encrypted.
const NOT_ENCRYPTED: u32 = 0;

const WRONG_CHECKSUM: Malformed =
    Malformed("its checksum is wrong, and the doublewrite buffer has no usable copy");

/// Why one page cannot be decoded or encoded.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The page is damaged, or is another than the one wanted.
    Malformed(Malformed),
    /// The page may be sound, but the keys do not fit it.
    Key(KeyProblem),
}

impl From<Malformed> for Fault {
    fn from(problem: Malformed) -> Self {
        Self::Malformed(problem)
    }
}

/// Who encoded a stored page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A key that decrypts such a page is thereby known to be right.
    Server,
    /// [`Codec::encode`]. Such a page decrypts under a wrong key too, so it is no evidence for the key.
    Ours,
}

/// How one tablespace stores its pages, as its page 0 says. All pages given to it have their physical size.
#[derive(Debug)]
pub struct Codec {
    flags: SpaceFlags,
    encryption: Option<Encryption>,
    /// That of the usual key version, with which pages are written that had none. Boxed, because most tablespaces
    /// have no cipher.
    cipher: Result<Box<Cipher>, KeyProblem>,
    usual_version: u32,
    keys: Arc<Keys>,
    /// The version that was confirmed last, which spares later pages the lock in [`Keys::confirm`].
    confirmed_version: AtomicU32,
}

impl Codec {
    pub(crate) fn new(flags: SpaceFlags, encryption: Option<Encryption>, keys: &Arc<Keys>) -> Self {
        let mut usual_version = KeyName::FIRST_VERSION;
        let mut cipher = Err(KeyProblem::NoKeyFile);
        if let Some(Encryption { key_id: id, oldest_version, salt, .. }) = encryption {
            let newest = keys.versions(id).next_back().unwrap_or(KeyName::FIRST_VERSION);
            usual_version = if oldest_version == NOT_ENCRYPTED { newest } else { oldest_version };
            cipher = keys.cipher(KeyName { id, version: usual_version }, salt).map(Box::new);
        }
        let confirmed_version = AtomicU32::new(NOT_ENCRYPTED);
        Self { flags, encryption, cipher, usual_version, keys: Arc::clone(keys), confirmed_version }
    }

    fn cipher_for(&self, key: KeyName) -> Result<Cow<'_, Cipher>, KeyProblem> {
        match self.encryption {
            Some(settings) if key.version != self.usual_version => {
                self.keys.cipher(key, settings.salt).map(Cow::Owned)
            }
            _ => self.cipher.as_deref().map(Cow::Borrowed).map_err(|problem| *problem),
        }
    }

    pub(crate) fn is_made_from(&self, flags: SpaceFlags, encryption: Option<Encryption>) -> bool {
        self.flags == flags && self.encryption == encryption
    }

    /// The page size, the checksum layout and the compression.
    pub fn flags(&self) -> SpaceFlags {
        self.flags
    }

    /// Whether any page can be encrypted, even if new ones no longer are.
    pub fn has_encryption(&self) -> bool {
        self.encryption.is_some()
    }

    /// Whether the key file has a choice of versions for it, so that the key for writing depends on the page.
    pub fn has_key_versions(&self) -> bool {
        self.encryption.is_some_and(|settings| self.keys.versions(settings.key_id).nth(1).is_some())
    }

    /// The key to encrypt a page with, if any. That is the `former` one of the page, unless page 0 says that it is
    /// out of use: redo can bring a page past a rotation.
    pub fn key_for_writing(&self, former: Option<KeyName>) -> Option<KeyName> {
        let settings = self.encryption.filter(|settings| settings.is_on)?;
        let is_usable = |key: &KeyName| key.version >= settings.oldest_version && self.keys.has(*key);
        Some(former.filter(is_usable).unwrap_or(KeyName { id: settings.key_id, version: self.usual_version }))
    }

    /// The key that the header of a stored page names, if it is encrypted.
    pub fn key_of(&self, page: &[u8]) -> Option<KeyName> {
        let key = KeyName { id: self.encryption?.key_id, version: self.key_version(page) };
        if key.version == NOT_ENCRYPTED { None } else { Some(key) }
    }

    /// Whether the header of a stored page says that it is encrypted.
    pub fn is_encrypted(&self, page: &[u8]) -> bool {
        self.key_of(page).is_some()
    }

    /// A cheap test of whether a stored page can belong to `space`.
    pub(crate) fn may_hold(&self, space: SpaceId, page: &[u8]) -> bool {
        let hides_space =
            self.flags.is_full_crc32() && (self.is_encrypted(page) || is_compressed(page, self.flags));
        hides_space || PageHeader(page).space() == space
    }

    fn key_version(&self, page: &[u8]) -> u32 {
        if self.encryption.is_none() {
            return NOT_ENCRYPTED;
        }
        // In the older layout, some pages that are not encrypted use that field for something else.
        let has_field = self.flags.is_full_crc32()
            || (is_encryptable(page, self.flags)
                && (!is_compressed(page, self.flags)
                    || PageHeader(page).page_type() == COMPRESSED_ENCRYPTED));
        if has_field {
            read(page, key_version_offset(self.flags)).unwrap_or(NOT_ENCRYPTED)
        } else {
            NOT_ENCRYPTED
        }
    }

    /// Whether a stored page has the right checksum, as far as that can be told without a key.
    pub(crate) fn is_intact(&self, id: PageId, page: &mut [u8], origin: Origin) -> bool {
        if self.flags.is_full_crc32() && self.is_encrypted(page) {
            return stored_size(page, self.flags).is_ok_and(|size| ends_with_crc(&page[..size]))
                && PageHeader(&*page).number() == id.number;
        }
        !matches!(self.decode(id, page, origin), Err(Fault::Malformed(_)))
    }

    /// Verifies a stored page and makes it plain.
    pub fn decode(&self, id: PageId, page: &mut [u8], origin: Origin) -> Result<(), Fault> {
        let flags = self.flags;
        let version = self.key_version(page);
        if flags.is_full_crc32() {
            ensure(ends_with_crc(&page[..stored_size(page, flags)?]), WRONG_CHECKSUM.0)?;
        }
        if version == NOT_ENCRYPTED || (!flags.is_full_crc32() && is_intact(page, flags)) {
            return Ok(self.open(id, page)?);
        }
        // A compressed page of the older layout has no checksum outside its encryption.
        let has_outer_checksum = flags.is_full_crc32() || !is_compressed(page, flags);
        let is_verified = flags.is_full_crc32()
            || (has_outer_checksum && read(page, OLDER_CHECKSUM) == Ok(older_crc(page, flags)));
        match self.decrypt(id, page, version, origin) {
            // Garbage passes for an encrypted page too, and old files have other checksums there.
            Err(Fault::Key(KeyProblem::Wrong(key)))
                if !is_verified && (has_outer_checksum || self.keys.is_confirmed(key)) =>
            {
                Err(WRONG_CHECKSUM.into())
            }
            Err(Fault::Key(KeyProblem::Missing(_) | KeyProblem::NoKeyFile))
                if !is_verified && version > self.newest_plausible_version() =>
            {
                Err(WRONG_CHECKSUM.into())
            }
            other => other,
        }
    }

    /// A higher version in a page that has no checksum to vouch for it is taken for garbage, not for a missing key.
    fn newest_plausible_version(&self) -> u32 {
        const ROTATIONS: u32 = 1000;
        self.usual_version.saturating_add(if self.has_key_versions() { ROTATIONS } else { 0 })
    }

    /// Tries each mode that is still possible, until the page makes sense.
    fn decrypt(&self, id: PageId, page: &mut [u8], version: u32, origin: Origin) -> Result<(), Fault> {
        ensure(PageHeader(&*page).number() == id.number, "it holds another page")?;
        let key = KeyName { id: self.encryption.map_or(0, |settings| settings.key_id), version };
        let cipher = self.cipher_for(key).map_err(Fault::Key)?;
        let range = encrypted_range(page, self.flags)?;
        let iv = initialisation_vector(id, page);
        let modes = self.keys.candidate_modes();
        let stored = if modes.len() > 1 { Some(page.to_vec()) } else { None };
        for mode in modes {
            if let Some(stored) = &stored {
                page.copy_from_slice(stored);
            }
            cipher.decrypt(*mode, iv, &mut page[range.clone()]);
            if self.open(id, page).is_ok() {
                if origin == Origin::Server && self.confirmed_version.load(Ordering::Relaxed) != version {
                    self.keys.confirm(key, Some(*mode));
                    self.confirmed_version.store(version, Ordering::Relaxed);
                }
                return Ok(());
            }
        }
        Err(Fault::Key(KeyProblem::Wrong(key)))
    }

    /// Expands a page that is not encrypted any more, and makes sure that it is the one wanted.
    fn open(&self, id: PageId, page: &mut [u8]) -> Result<(), Malformed> {
        let flags = self.flags;
        let stored_lsn = PageHeader(&*page).lsn();
        let was_compressed = is_compressed(page, flags);
        if was_compressed {
            expand(page, flags)?;
        }
        let is_whole = if flags.is_full_crc32() {
            was_compressed || has_trailer_lsn(page, flags)
        } else {
            is_intact(page, flags)
        };
        let header = PageHeader(&*page);
        ensure(is_whole && header.lsn() == stored_lsn, WRONG_CHECKSUM.0)?;
        // Very old system tablespaces have garbage where the tablespace id now is.
        let has_space_id = id.space != SpaceId::SYSTEM || flags.is_full_crc32();
        ensure(
            header.number() == id.number && (header.space() == id.space || !has_space_id),
            "it holds another page",
        )
    }

    /// The cipher, the mode and the key version to write with.
    fn writing_cipher(&self, key: KeyName) -> Result<(Cow<'_, Cipher>, Mode, u32), KeyProblem> {
        Ok((self.cipher_for(key)?, self.keys.mode_for_writing()?, key.version))
    }

    /// Turns a plain page into its stored form. `former` is the key that it was stored under.
    pub fn encode(&self, id: PageId, page: &mut [u8], former: Option<KeyName>) -> Result<(), Fault> {
        let flags = self.flags;
        // These two are read before any codec is known.
        if id.number.0 == 0 || id == SystemPage::ID {
            seal(page, flags);
            return Ok(());
        }
        let mut cipher = None;
        let key = self.key_for_writing(former);
        if key.is_none() || is_encryptable(page, flags) {
            cipher = key.map(|key| self.writing_cipher(key)).transpose().map_err(Fault::Key)?;
            page[header_fields(flags)].fill(0);
        }
        seal(page, flags);
        if flags.is_page_compressed() {
            shrink(page, flags, if cipher.is_some() { Afterwards::Encrypted } else { Afterwards::Written })?;
        }
        if let Some((cipher, mode, version)) = &cipher {
            let range = encrypted_range(page, flags)?;
            cipher.encrypt(*mode, initialisation_vector(id, page), &mut page[range]);
            write(page, key_version_offset(flags), *version)?;
            if !flags.is_full_crc32() {
                write(page, OLDER_CHECKSUM, older_crc(page, flags))?;
            }
        }
        if flags.is_full_crc32() && (cipher.is_some() || flags.is_page_compressed()) {
            let size = stored_size(page, flags)?;
            end_with_crc(&mut page[..size]);
        }
        Ok(())
    }
}
