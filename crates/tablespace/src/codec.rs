//! Between a page as it is stored and the plain page that redo and rollback work on.

use recover_format::checksum::{is_intact, seal};
use recover_format::page::{PageHeader, SpaceHeader, SpaceLayout};
use recover_format::{Malformed, PageId, SpaceFlags, SpaceId, ensure};

const ENCRYPTION_MAGIC: &[u8] = b"s\x0e\x0cREt";

/// How one tablespace stores its pages, as its page 0 says.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Codec {
    pub flags: SpaceFlags,
    is_encrypted: bool,
}

impl Codec {
    pub(crate) fn new(first_page: &[u8]) -> Result<Self, Malformed> {
        let flags = SpaceHeader(first_page).flags()?;
        let encryption = first_page.get(SpaceLayout::new(flags).encryption_offset()..).unwrap_or_default();
        let is_encrypted =
            encryption.strip_prefix(ENCRYPTION_MAGIC).is_some_and(|rest| rest.first() == Some(&1));
        Ok(Self { flags, is_encrypted })
    }

    pub(crate) fn unsupported_feature(&self) -> Option<&'static str> {
        if self.is_encrypted {
            Some("encryption")
        } else {
            self.flags.is_page_compressed().then_some("PAGE_COMPRESSED")
        }
    }

    /// A cheap test of whether a stored page can belong to `space`.
    pub(crate) fn may_hold(&self, space: SpaceId, page: &[u8]) -> bool {
        PageHeader(page).space() == space
    }

    /// Verifies a stored page of physical size and makes it plain.
    pub(crate) fn decode(&self, id: PageId, page: &mut [u8]) -> Result<(), Malformed> {
        ensure(
            is_intact(page, self.flags),
            "its checksum is wrong, and the doublewrite buffer has no usable copy",
        )?;
        let header = PageHeader(&*page);
        // Very old system tablespaces have garbage where the tablespace id now is.
        let has_space_id = id.space != SpaceId::SYSTEM || self.flags.is_full_crc32();
        ensure(
            header.number() == id.number && (header.space() == id.space || !has_space_id),
            "it holds another page",
        )
    }

    /// Turns a plain page of physical size into its stored form.
    pub(crate) fn encode(&self, id: PageId, page: &mut [u8]) {
        if id.number.0 != 0 && id != recover_format::page::SystemPage::ID {
            // The key version, which says that the page is plain.
            page[if self.flags.is_full_crc32() { 0..4 } else { 26..34 }].fill(0);
        }
        seal(page, self.flags);
    }
}
