//! Undo pages as their files have them, which tell what the log lacks of a transaction that began before it.

use recover_datadir::Tablespaces;
use recover_format::page::UndoPage;
use recover_format::{PageId, SpaceId};
use recover_tablespace::{Problem, Result};
use recover_trx::record::undo_page;

use super::events::LogHeader;

/// The files before redo. A page in them may be older or newer than the place that the log is read at.
pub(super) trait StoredPages {
    /// A page whose checksum is right.
    fn page(&self, id: PageId) -> Result<Vec<u8>>;

    /// No list in the tablespace is longer.
    fn page_count(&self, space: SpaceId) -> Result<u32>;

    /// `None` if the page has been reused, or is blank, torn or not in its file yet. All that is usual before
    /// redo. A file that cannot be read is not, and guessing on would pass a part of a transaction for the whole.
    fn undo_page(&self, id: PageId) -> Result<Option<Vec<u8>>> {
        match self.page(id) {
            Ok(page) if undo_page(&page).is_ok() => Ok(Some(page)),
            Err(error) if matches!(*error.0, Problem::File(_)) => Err(error),
            _ => Ok(None),
        }
    }

    /// The log headers on a page, oldest first.
    fn log_headers(&self, id: PageId) -> Result<Vec<LogHeader>> {
        let mut headers = Vec::new();
        let Some(page) = self.undo_page(id)? else { return Ok(headers) };
        let mut offset = UndoPage::<()>::FIRST_LOG;
        while let Ok(header) = UndoPage(&page[..]).log_header(offset) {
            headers.push(LogHeader { id: header.trx_id(), offset });
            let next = usize::from(header.next_log());
            if next <= offset {
                break;
            }
            offset = next;
        }
        Ok(headers)
    }
}

impl StoredPages for Tablespaces {
    fn page(&self, id: PageId) -> Result<Vec<u8>> {
        let mut page = vec![0; self.page_size().bytes()];
        self.space(id.space)?.read(id.number, &mut page)?;
        Ok(page)
    }

    fn page_count(&self, space: SpaceId) -> Result<u32> {
        Ok(self.space(space)?.size())
    }
}
