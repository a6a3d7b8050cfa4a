//! Where an encrypted tablespace keeps what.
//!
//! Page 0 has the settings (`fil_space_crypt_t`), after its extent descriptors:
//!
//! | Offset | Size | Content |
//! |---|---|---|
//! | 0 | 6 | [`MAGIC`] |
//! | 6 | 1 | The scheme: 1 if pages are encrypted, else 0 |
//! | 7 | 1 | The size of the salt, 16 |
//! | 8 | 16 | The salt, from which the key makes this tablespace's working key |
//! | 24 | 4 | The oldest version of the key that any page has |
//! | 28 | 4 | `ENCRYPTION_KEY_ID` |
//! | 32 | 1 | `ENCRYPTED`: 0 as the server's default, 1 yes, 2 no |
//!
//! Each other page has a key version, which is 0 if it is not encrypted. Its number, LSN and type stay
//! readable, and its checksum can be verified without the key:
//!
//! ```text
//! full_crc32
//! 0             4                               26                               size - 4
//! | key version | number, neighbours, LSN, type | ENCRYPTED: id, body, trailer's LSN | CRC |
//!
//! older layout
//! 0          4          26            30         34   38                size - 8
//! | checksum | as above | key version | checksum | id | ENCRYPTED: body | trailer |
//!   of the                              of the
//!   plain page                          stored page
//! ```
//!
//! Of a `PAGE_COMPRESSED` page, only what holds the [stream](crate::compression) is encrypted.

use std::ops::Range;

use recover_format::page::{BODY, PageHeader, PageType, SpaceLayout, TRAILER};
use recover_format::{Malformed, PageId, Reader, SpaceFlags};

use crate::compression::{CRC_SIZE, is_compressed, older_stream, stored_size};

const MAGIC: &[u8] = b"s\x0e\x0cREt";
const SCHEME_ENCRYPTED: u8 = 1;
const ENCRYPTED_NO: u8 = 2;

const KEY_VERSION: usize = 0;
const ENCRYPTED_PART: usize = 26;
const OLDER_KEY_VERSION: usize = 26;
pub(crate) const OLDER_CHECKSUM: usize = 30;

/// What page 0 says of encryption. Each page says for itself whether it is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Encryption {
    pub key_id: u32,
    /// No page has an older one, so the key's owner may discard those. 0 while some pages are plain.
    pub oldest_version: u32,
    pub salt: [u8; 16],
    /// Whether pages are encrypted when they are written.
    pub is_on: bool,
}

impl Encryption {
    /// `None` for a tablespace that has never had such settings.
    pub(crate) fn read(first_page: &[u8], flags: SpaceFlags) -> Option<Self> {
        let settings = first_page.get(SpaceLayout::new(flags).encryption_offset()..)?;
        let mut reader = Reader::new(settings.strip_prefix(MAGIC)?);
        let scheme: u8 = reader.fixed().ok()?;
        let _salt_size: u8 = reader.fixed().ok()?;
        let salt = reader.bytes(16).ok()?.try_into().ok()?;
        let oldest_version = reader.fixed().ok()?;
        let key_id = reader.fixed().ok()?;
        let table_option: u8 = reader.fixed().ok()?;
        Some(Self {
            key_id,
            oldest_version,
            salt,
            is_on: scheme == SCHEME_ENCRYPTED && table_option != ENCRYPTED_NO,
        })
    }
}

pub(crate) fn key_version_offset(flags: SpaceFlags) -> usize {
    if flags.is_full_crc32() { KEY_VERSION } else { OLDER_KEY_VERSION }
}

/// The fields that are zero on a page that could be encrypted, but is not.
pub(crate) fn header_fields(flags: SpaceFlags) -> Range<usize> {
    if flags.is_full_crc32() {
        KEY_VERSION..KEY_VERSION + size_of::<u32>()
    } else {
        OLDER_KEY_VERSION..OLDER_CHECKSUM + CRC_SIZE
    }
}

/// Pages with extent descriptors stay plain. So do those of a spatial index in the older layout, which
/// keep a sequence number where the key version would be.
pub(crate) fn is_encryptable(page: &[u8], flags: SpaceFlags) -> bool {
    match PageHeader(page).page_type() {
        PageType::SPACE_HEADER | PageType::DESCRIPTORS => false,
        PageType::SPATIAL => flags.is_full_crc32(),
        _ => PageHeader(page).number().0 != 0,
    }
}

pub(crate) fn encrypted_range(page: &[u8], flags: SpaceFlags) -> Result<Range<usize>, Malformed> {
    if flags.is_full_crc32() {
        Ok(ENCRYPTED_PART..stored_size(page, flags)? - CRC_SIZE)
    } else if is_compressed(page, flags) {
        older_stream(page)
    } else {
        Ok(BODY..page.len() - TRAILER)
    }
}

/// The tablespace id (4), the page number (4) and the page's LSN (8), each little-endian.
pub(crate) fn initialisation_vector(id: PageId, page: &[u8]) -> [u8; 16] {
    let lsn = PageHeader(page).lsn();
    (u128::from(id.space.0) | u128::from(id.number.0) << 32 | u128::from(lsn.0) << 64).to_le_bytes()
}
