//! Going through the pages of a tablespace as they are stored, for their LSNs. That needs no key.

use std::ops::Range;

use recover_format::checksum::is_zero;
use recover_format::page::PageHeader;
use recover_format::{Lsn, PageNumber};

use super::Space;
use crate::Result;

const READ_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoredPage {
    /// It has never been written, or has been wiped.
    Blank,
    Intact(Lsn),
    /// With the LSN in its header, if that is the header of this page.
    Torn(Option<Lsn>),
}

impl Space {
    /// Says of each of `pages` what state it is in.
    pub fn walk(&self, pages: Range<u32>, mut visit: impl FnMut(PageNumber, StoredPage)) -> Result<()> {
        let size = self.shared.page_size.bytes();
        let mut buffer = vec![0; READ_BYTES.min(pages.len() * size)];
        for first in pages.clone().step_by(READ_BYTES / size) {
            let mut group: Vec<_> =
                buffer.chunks_exact_mut(size).take((pages.end - first) as usize).collect();
            self.read_stored(PageNumber(first), &mut group)?;
            for (page, number) in group.into_iter().zip((first..pages.end).map(PageNumber)) {
                let (lsn, has_own_number) = (PageHeader(&*page).lsn(), PageHeader(&*page).number() == number);
                let state = if is_zero(page) {
                    StoredPage::Blank
                } else if self.is_intact(number, page)? {
                    StoredPage::Intact(lsn)
                } else {
                    StoredPage::Torn(has_own_number.then_some(lsn))
                };
                visit(number, state);
            }
        }
        Ok(())
    }

    /// The files on disk that it is read from.
    pub fn source_paths(&self) -> impl Iterator<Item = &std::path::Path> {
        self.sources.iter().map(|source| source.path.as_path())
    }
}
