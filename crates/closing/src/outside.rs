//! Files that an output gathers from outside its source: through an `.isl` file, a linked folder or an option file.
//! A snapshot does not hold those still, so the original server may have gone on with them.

use std::path::Path;
use std::time::SystemTime;

use recover_datadir::Space;
use recover_format::{Lsn, PageNumber, SpaceId};
use recover_schema::decode_name;
use recover_storage::list_folder;
use recover_tablespace::StoredPage;

use crate::closing::Closing;
use crate::error::{Error, Result};

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().and_then(|metadata| metadata.modified()).ok()
}

impl Closing<'_> {
    /// Whether this file is to be gathered from outside the data directory.
    pub(crate) fn is_gathered(&self, path: &Path) -> bool {
        let datadir = &self.base.settings.locations.datadir;
        self.is_for_output() && path.canonicalize().is_ok_and(|real| !real.starts_with(datadir))
    }

    pub(crate) fn refuse_if_outside(&self, path: &Path, evidence: &str) -> Result<()> {
        if self.is_gathered(path) {
            return Err(Error::MovedOn { path: path.to_owned(), evidence: evidence.to_owned() });
        }
        Ok(())
    }

    /// Only its time of change tells of a file without LSNs, and a server may write it without writing log.
    pub(crate) fn check_linked_schemas(&mut self) {
        let locations = &self.base.settings.locations;
        let log_time = modified(&locations.log_file());
        let mut newer = Vec::new();
        for schema in list_folder(&locations.datadir).iter().filter(|schema| self.is_gathered(schema)) {
            for path in list_folder(schema) {
                if path.extension().is_none_or(|extension| extension != "ibd") && modified(&path) > log_time {
                    newer.push(decode_name(&self.show(&path)));
                }
            }
        }
        if !newer.is_empty() {
            newer.sort();
            self.warnings.push(format!(
                "these files of a linked schema are outside the source, and have changed since its log was last written. \
                 If a server has gone on with them, the result has their later state: {}",
                newer.join(", ")
            ));
        }
    }

    /// This reads every page of such a file, which copying it does anyway.
    pub(crate) fn check_outside(&self, space: &Space) -> Result<()> {
        let Some(path) = space.source_paths().find(|path| self.is_gathered(path)) else { return Ok(()) };
        for path in space.source_paths() {
            self.spaces.files().expect_unchanged(path)?;
        }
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
        let ((lsn, number), end) = (newest, self.base.page_lsn());
        if lsn > end {
            let evidence = format!("has LSN {lsn} in page {number}, and the log ends at LSN {end}");
            return self.refuse_if_outside(path, &evidence);
        }
        // An import leaves LSN 0 in every page, and writes log afterwards.
        let is_untouched = self.spaces.space(space.id()).is_err();
        if lsn == Lsn(0)
            && is_untouched
            && modified(path) > modified(&self.base.settings.locations.log_file())
        {
            return self.refuse_if_outside(path, "was imported after the log was last written");
        }
        Ok(())
    }
}
