//! From a page number to a file and an offset.
//!
//! Pages lie one after the other, and their numbers go on from one file to the next:
//!
//! ```text
//! ibdata1                          ibdata2
//! | page 0 | page 1 | … | page n | | page n + 1 | page n + 2 | …
//! ```

use std::io::IoSliceMut;

use recover_format::PageNumber;
use recover_storage::FileError;

use crate::source::SourceFile;

/// The files of one tablespace, in order: several for the system tablespace (`innodb_data_file_path`), and
/// none for one that exists only in the log.
#[derive(Debug)]
pub struct DataFiles(pub(crate) Vec<SourceFile>);

/// Where a page is, or would be if its file were long enough.
pub(crate) struct Place<'a> {
    pub file: &'a SourceFile,
    pub offset: u64,
}

impl DataFiles {
    /// The first has page 0.
    pub fn all(&self) -> &[SourceFile] {
        &self.0
    }

    /// The size in bytes of the file at this position, or 0 if there is none.
    pub fn length_of(&self, index: usize) -> u64 {
        self.0.get(index).map_or(0, SourceFile::length)
    }

    /// Pages past the end belong to the last file.
    pub(crate) fn locate(&self, number: PageNumber, physical_size: usize) -> Option<Place<'_>> {
        let mut offset = u64::from(number.0) * physical_size as u64;
        let (last, earlier) = self.0.split_last()?;
        for file in earlier {
            let length = file.length() - file.length() % physical_size as u64;
            if offset < length {
                return Some(Place { file, offset });
            }
            offset -= length;
        }
        Some(Place { file: last, offset })
    }

    pub(crate) fn whole_pages(&self, physical_size: usize) -> u32 {
        let pages: u64 = self.0.iter().map(|file| file.length() / physical_size as u64).sum();
        pages.try_into().unwrap_or(u32::MAX)
    }

    /// Reads consecutive pages, each into the first `physical_size` bytes of its buffer, with one call for
    /// each file.
    pub fn read(
        &self,
        first: PageNumber,
        physical_size: usize,
        pages: &mut [&mut [u8]],
    ) -> Result<(), FileError> {
        let locate =
            |index: usize| self.locate(PageNumber(first.0.saturating_add(index as u32)), physical_size);
        let mut end = 0;
        while end < pages.len() {
            let start = end;
            end += 1;
            let Some(Place { file, offset }) = locate(start) else {
                pages[start].fill(0);
                continue;
            };
            // In the next file, offsets start again from 0.
            while end < pages.len() && locate(end).is_some_and(|next| next.offset > offset) {
                end += 1;
            }
            let mut buffers: Vec<_> = pages[start..end]
                .iter_mut()
                .map(|page| IoSliceMut::new(&mut page[..physical_size]))
                .collect();
            file.read(offset, &mut buffers)?;
        }
        Ok(())
    }
}
