//! Files that an output gathers from outside its source: through an `.isl` file, a linked folder or an option file.
//! A snapshot does not hold those still, so the original server may have gone on with them.

use std::path::Path;

use recover_format::{Lsn, PageNumber, SpaceId};
use recover_tablespace::{Space, StoredPage};

use super::Closing;
use crate::error::{Cause, Result};

impl Closing<'_> {
    /// Whether this file is to be gathered from outside the data directory.
    pub(super) fn is_gathered(&self, path: &Path) -> bool {
        let datadir = &self.attempt.settings.locations.datadir;
        self.is_for_output() && path.canonicalize().is_ok_and(|real| !real.starts_with(datadir))
    }

    pub(super) fn refuse_if_outside(&self, path: &Path, evidence: &str) -> Result<()> {
        if self.is_gathered(path) {
            return Err(Cause::MovedOn { path: path.to_owned(), evidence: evidence.to_owned() });
        }
        Ok(())
    }

    /// This reads every page of such a file, which copying it does anyway.
    pub(super) fn check_outside(&self, space: &Space) -> Result<()> {
        let Some(path) = space.source_paths().find(|path| self.is_gathered(path)) else { return Ok(()) };
        space.source_paths().try_for_each(|path| self.spaces.expect_unchanged(path))?;
        let mut newest = (Lsn(0), PageNumber(0));
        space.walk(0..space.pages_on_disk()?, |number, state| {
            let is_copy = space.id() == SpaceId::SYSTEM && self.spaces.is_doublewrite(number);
            if let StoredPage::Intact(lsn) = state
                && !is_copy
                && !space.is_staged(number)
            {
                newest = newest.max((lsn, number));
            }
        })?;
        let ((lsn, number), end) = (newest, self.attempt.base.page_lsn());
        if lsn > end {
            let evidence = format!("has LSN {lsn} in page {number}, and the log ends at LSN {end}");
            return self.refuse_if_outside(path, &evidence);
        }
        // An import leaves LSN 0 in every page, and writes log afterwards.
        let modified = |path: &Path| path.metadata().and_then(|metadata| metadata.modified()).ok();
        let is_untouched = self.spaces.space(space.id()).is_err();
        if lsn == Lsn(0)
            && is_untouched
            && modified(path) > modified(&self.attempt.settings.locations.log_file())
        {
            return self.refuse_if_outside(path, "was imported after the log was last written");
        }
        Ok(())
    }
}
