//! Between a page as it is stored and the plain page that redo and rollback work on. Storing seals the
//! page, then compresses it, then encrypts it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use recover_crypto::{Cipher, KeyProblem, Keys, Mode};
use recover_format::checksum::{end_with_crc, ends_with_crc, has_trailer_lsn, is_intact, older_crc, seal};
use recover_format::page::{BODY, PageHeader, PageType, SpaceHeader, SpaceLayout, SystemPage, TRAILER};
use recover_format::{Malformed, PageId, Reader, SpaceFlags, SpaceId, ensure, read, write};

use crate::compression::{COMPRESSED_ENCRYPTED, expand, is_compressed, older_stream, shrink, stored_size};

const ENCRYPTION_MAGIC: &[u8] = b"s\x0e\x0cREt";
const ENCRYPTION_OFF: u8 = 2;
/// `file_key_management` has one version of each key.
const KEY_VERSION: u32 = 1;
/// In the older layout: the key version, and the checksum of the encrypted page.
const OLDER_KEY_VERSION: usize = 26;
const OLDER_CHECKSUM: usize = 30;

const WRONG_CHECKSUM: Malformed =
    Malformed("its checksum is wrong, and the doublewrite buffer has no usable copy");

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    Malformed(Malformed),
    Key(KeyProblem),
}

impl From<Malformed> for Fault {
    fn from(problem: Malformed) -> Self {
        Self::Malformed(problem)
    }
}

/// Who encoded a stored page. Ours decrypt under a wrong key too, so they are no evidence for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Server,
    Ours,
}

/// What page 0 says of encryption. Each page says for itself whether it is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Encryption {
    pub key_id: u32,
    salt: [u8; 16],
    /// Whether pages are encrypted when they are written.
    pub is_on: bool,
}

impl Encryption {
    fn read(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes.strip_prefix(ENCRYPTION_MAGIC)?);
        let (scheme, _salt_size): (u8, u8) = (reader.fixed().ok()?, reader.fixed().ok()?);
        let salt = reader.bytes(16).ok()?.try_into().ok()?;
        let (_oldest_version, key_id, setting): (u32, u32, u8) =
            (reader.fixed().ok()?, reader.fixed().ok()?, reader.fixed().ok()?);
        Some(Self { key_id, salt, is_on: scheme == 1 && setting != ENCRYPTION_OFF })
    }
}

/// How one tablespace stores its pages, as its page 0 says.
#[derive(Debug)]
pub(crate) struct Codec {
    pub flags: SpaceFlags,
    pub encryption: Option<Encryption>,
    /// Boxed, because most tablespaces have none.
    cipher: Result<Box<Cipher>, KeyProblem>,
    keys: Arc<Keys>,
    is_confirmed: AtomicBool,
}

impl Codec {
    /// The part of page 0 that a codec is made from.
    pub(crate) fn settings(first_page: &[u8]) -> Result<(SpaceFlags, Option<Encryption>), Malformed> {
        let flags = SpaceHeader(first_page).flags()?;
        Ok((flags, first_page.get(SpaceLayout::new(flags).encryption_offset()..).and_then(Encryption::read)))
    }

    pub(crate) fn new(flags: SpaceFlags, encryption: Option<Encryption>, keys: &Arc<Keys>) -> Self {
        let cipher = encryption
            .ok_or(KeyProblem::NoKeyFile)
            .and_then(|settings| keys.cipher(settings.key_id, settings.salt));
        Self {
            flags,
            encryption,
            cipher: cipher.map(Box::new),
            keys: Arc::clone(keys),
            is_confirmed: AtomicBool::new(false),
        }
    }

    /// A cheap test of whether a stored page can belong to `space`.
    pub(crate) fn may_hold(&self, space: SpaceId, page: &[u8]) -> bool {
        let hides_space =
            self.flags.is_full_crc32() && (self.key_version(page) != 0 || is_compressed(page, self.flags));
        hides_space || PageHeader(page).space() == space
    }

    /// 0 for a plain page.
    pub(crate) fn key_version(&self, page: &[u8]) -> u32 {
        match self.encryption {
            None => 0,
            Some(_) if self.flags.is_full_crc32() => read(page, 0).unwrap_or(0),
            // Some plain pages use that field for something else.
            Some(_)
                if !self.is_encryptable(page)
                    || (is_compressed(page, self.flags)
                        && PageHeader(page).page_type() != COMPRESSED_ENCRYPTED) =>
            {
                0
            }
            Some(_) => read(page, OLDER_KEY_VERSION).unwrap_or(0),
        }
    }

    fn is_encryptable(&self, page: &[u8]) -> bool {
        match PageHeader(page).page_type() {
            PageType::SPACE_HEADER | PageType::DESCRIPTORS => false,
            PageType::SPATIAL => self.flags.is_full_crc32(),
            _ => PageHeader(page).number().0 != 0,
        }
    }

    /// Whether a stored page has the right checksum, as far as that can be told without a key.
    pub(crate) fn is_intact(&self, id: PageId, page: &mut [u8], origin: Origin) -> bool {
        if self.flags.is_full_crc32() && self.key_version(page) != 0 {
            return stored_size(page, self.flags).is_ok_and(|size| ends_with_crc(&page[..size]))
                && PageHeader(&*page).number() == id.number;
        }
        !matches!(self.decode(id, page, origin), Err(Fault::Malformed(_)))
    }

    /// Verifies a stored page of physical size and makes it plain.
    pub(crate) fn decode(&self, id: PageId, page: &mut [u8], origin: Origin) -> Result<(), Fault> {
        let (flags, version) = (self.flags, self.key_version(page));
        if flags.is_full_crc32() {
            ensure(ends_with_crc(&page[..stored_size(page, flags)?]), WRONG_CHECKSUM.0)?;
        }
        if version == 0 || (!flags.is_full_crc32() && is_intact(page, flags)) {
            return Ok(self.open(id, page)?);
        }
        // A compressed page of the older layout has no checksum outside its encryption.
        let is_unchecked = !flags.is_full_crc32() && is_compressed(page, flags);
        let is_checked = flags.is_full_crc32()
            || (!is_unchecked && read(page, OLDER_CHECKSUM) == Ok(older_crc(page, flags)));
        match self.decrypt(id, page, version, origin) {
            // Garbage passes for an encrypted page too, and old files have other checksums there.
            Err(Fault::Key(KeyProblem::Wrong(key)))
                if !is_checked && (!is_unchecked || self.keys.is_confirmed(key)) =>
            {
                Err(WRONG_CHECKSUM.into())
            }
            Err(Fault::Key(KeyProblem::OtherPlugin(_))) if !is_checked => Err(WRONG_CHECKSUM.into()),
            other => other,
        }
    }

    fn decrypt(&self, id: PageId, page: &mut [u8], version: u32, origin: Origin) -> Result<(), Fault> {
        ensure(PageHeader(&*page).number() == id.number, "it holds another page")?;
        if version != KEY_VERSION {
            return Err(Fault::Key(KeyProblem::OtherPlugin(version)));
        }
        let cipher = self.cipher.as_ref().map_err(|problem| Fault::Key(*problem))?;
        let (range, iv) = (self.encrypted_range(page)?, page_iv(id, page));
        let (modes, key_id) =
            (self.keys.candidate_modes(), self.encryption.map_or(0, |settings| settings.key_id));
        let stored = (modes.len() > 1).then(|| page.to_vec());
        for mode in modes {
            stored.iter().for_each(|stored| page.copy_from_slice(stored));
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

    fn encrypted_range(&self, page: &[u8]) -> Result<Range<usize>, Malformed> {
        match () {
            () if self.flags.is_full_crc32() => Ok(26..stored_size(page, self.flags)? - 4),
            () if is_compressed(page, self.flags) => older_stream(page),
            () => Ok(BODY..page.len() - TRAILER),
        }
    }

    /// Expands a page that is not encrypted any more, and makes sure that it is the one wanted.
    fn open(&self, id: PageId, page: &mut [u8]) -> Result<(), Malformed> {
        let (flags, lsn) = (self.flags, PageHeader(&*page).lsn());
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
        ensure(is_whole && header.lsn() == lsn, WRONG_CHECKSUM.0)?;
        // Very old system tablespaces have garbage where the tablespace id now is.
        let has_space_id = id.space != SpaceId::SYSTEM || flags.is_full_crc32();
        ensure(
            header.number() == id.number && (header.space() == id.space || !has_space_id),
            "it holds another page",
        )
    }

    /// The cipher and the mode to write with, if this tablespace is encrypted.
    pub(crate) fn writing_cipher(&self) -> Result<Option<(&Cipher, Mode)>, KeyProblem> {
        if !self.encryption.is_some_and(|settings| settings.is_on) {
            return Ok(None);
        }
        Ok(Some((self.cipher.as_ref().map_err(|problem| *problem)?, self.keys.mode_for_writing()?)))
    }

    /// Turns a plain page of physical size into its stored form.
    pub(crate) fn encode(&self, id: PageId, page: &mut [u8]) -> Result<(), Fault> {
        let flags = self.flags;
        if id.number.0 == 0 || id == SystemPage::ID {
            seal(page, flags);
            return Ok(());
        }
        let is_exempt = self.encryption.is_some_and(|settings| settings.is_on) && !self.is_encryptable(page);
        let cipher = if is_exempt { None } else { self.writing_cipher().map_err(Fault::Key)? };
        if !is_exempt {
            page[if flags.is_full_crc32() { 0..4 } else { OLDER_KEY_VERSION..OLDER_CHECKSUM + 4 }].fill(0);
        }
        seal(page, flags);
        if flags.is_page_compressed() {
            shrink(page, flags, cipher.is_some())?;
        }
        if let Some((cipher, mode)) = cipher {
            let (range, iv) = (self.encrypted_range(page)?, page_iv(id, page));
            cipher.encrypt(mode, iv, &mut page[range]);
            write(page, if flags.is_full_crc32() { 0 } else { OLDER_KEY_VERSION }, KEY_VERSION)?;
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

fn page_iv(id: PageId, page: &[u8]) -> [u8; 16] {
    (u128::from(id.space.0) | u128::from(id.number.0) << 32 | u128::from(PageHeader(page).lsn().0) << 64)
        .to_le_bytes()
}
