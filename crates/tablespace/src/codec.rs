//! Between a page as it is stored and the plain page that redo and rollback work on. Storing seals the
//! page with its checksum, then [compresses](crate::compression) it, then [encrypts](crate::encryption) it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use recover_crypto::{Cipher, KeyProblem, Keys, Mode};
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
/// `file_key_management` has one version of each key.
const ONLY_KEY_VERSION: u32 = 1;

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
    /// Boxed, because most tablespaces have none.
    cipher: Result<Box<Cipher>, KeyProblem>,
    keys: Arc<Keys>,
    /// Spares later pages the lock in [`Keys::confirm`].
    is_confirmed: AtomicBool,
}

impl Codec {
    pub(crate) fn new(flags: SpaceFlags, encryption: Option<Encryption>, keys: &Arc<Keys>) -> Self {
        let cipher = match encryption {
            Some(settings) => keys.cipher(settings.key_id, settings.salt).map(Box::new),
            None => Err(KeyProblem::NoKeyFile),
        };
        Self { flags, encryption, cipher, keys: Arc::clone(keys), is_confirmed: AtomicBool::new(false) }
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

    /// The id of the key that [`Self::encode`] encrypts with, if it does.
    pub fn key_for_writing(&self) -> Option<u32> {
        self.encryption.filter(|settings| settings.is_on).map(|settings| settings.key_id)
    }

    /// Whether the header of a stored page says that it is encrypted.
    pub fn is_encrypted(&self, page: &[u8]) -> bool {
        self.key_version(page) != NOT_ENCRYPTED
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
            Err(Fault::Key(KeyProblem::OtherPlugin(_))) if !is_verified => Err(WRONG_CHECKSUM.into()),
            other => other,
        }
    }

    /// Tries each mode that is still possible, until the page makes sense.
    fn decrypt(&self, id: PageId, page: &mut [u8], version: u32, origin: Origin) -> Result<(), Fault> {
        ensure(PageHeader(&*page).number() == id.number, "it holds another page")?;
        if version != ONLY_KEY_VERSION {
            return Err(Fault::Key(KeyProblem::OtherPlugin(version)));
        }
        let cipher = self.cipher.as_ref().map_err(|problem| Fault::Key(*problem))?;
        let key_id = self.encryption.map_or(0, |settings| settings.key_id);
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
                if origin == Origin::Server && !self.is_confirmed.load(Ordering::Relaxed) {
                    self.keys.confirm(key_id, Some(*mode));
                    self.is_confirmed.store(true, Ordering::Relaxed);
                }
                return Ok(());
            }
        }
        Err(Fault::Key(KeyProblem::Wrong(key_id)))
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

    /// The cipher and the mode to write with, if this tablespace is encrypted.
    fn writing_cipher(&self) -> Result<Option<(&Cipher, Mode)>, KeyProblem> {
        if self.key_for_writing().is_none() {
            return Ok(None);
        }
        let cipher = self.cipher.as_ref().map_err(|problem| *problem)?;
        Ok(Some((cipher, self.keys.mode_for_writing()?)))
    }

    /// Turns a plain page into its stored form.
    pub fn encode(&self, id: PageId, page: &mut [u8]) -> Result<(), Fault> {
        let flags = self.flags;
        // These two are read before any codec is known.
        if id.number.0 == 0 || id == SystemPage::ID {
            seal(page, flags);
            return Ok(());
        }
        let mut cipher = None;
        if self.key_for_writing().is_none() || is_encryptable(page, flags) {
            cipher = self.writing_cipher().map_err(Fault::Key)?;
            page[header_fields(flags)].fill(0);
        }
        seal(page, flags);
        if flags.is_page_compressed() {
            shrink(page, flags, if cipher.is_some() { Afterwards::Encrypted } else { Afterwards::Written })?;
        }
        if let Some((cipher, mode)) = cipher {
            let range = encrypted_range(page, flags)?;
            cipher.encrypt(mode, initialisation_vector(id, page), &mut page[range]);
            write(page, key_version_offset(flags), ONLY_KEY_VERSION)?;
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
