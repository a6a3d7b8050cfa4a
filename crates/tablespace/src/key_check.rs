//! Making sure of keys before pages are encrypted with them. A wrong key passes every checksum, and a
//! tablespace that redo rebuilds may have no page on disk that would give it away.

use std::sync::Arc;

use recover_format::PageNumber;
use recover_format::checksum::is_zero;

use crate::codec::{Fault, Origin};
use crate::{Result, Space, Tablespaces};

/// How many pages from the start of a file are looked at for an encrypted one.
const PROBED_PAGES: u32 = 64;

impl Space {
    /// Decrypts one of the tablespace's pages, if it has any that are encrypted.
    pub(crate) fn try_key(&self) -> Result<()> {
        let Some(codec) = self.codec().ok().filter(|codec| codec.encryption.is_some()) else { return Ok(()) };
        let mut buffer = vec![0; codec.flags.page_size().bytes()];
        for number in (1..self.pages_on_disk()?.min(PROBED_PAGES))
            .map(PageNumber)
            .filter(|number| !self.is_staged(*number))
        {
            self.read_stored(number, &mut [&mut buffer])?;
            let page = &mut buffer[..codec.flags.physical_size()];
            if !is_zero(page) && codec.key_version(page) != 0 {
                match codec.decode(self.id().page(number), page, Origin::Server) {
                    Ok(()) => break,
                    Err(Fault::Malformed(_)) => {}
                    Err(fault) => return Err(self.fault(number, fault)),
                }
            }
        }
        Ok(())
    }

    fn key_for_writing(&self) -> Option<u32> {
        self.codec().ok()?.encryption.filter(|settings| settings.is_on).map(|settings| settings.key_id)
    }
}

impl Tablespaces {
    pub fn has_key_file(&self) -> bool {
        self.shared.keys.has_key_file()
    }

    fn every_space(&self) -> Result<Vec<Arc<Space>>> {
        Ok([self.open_spaces(), self.all_table_files()?].concat())
    }

    /// Looks for any encrypted page that shows the mode.
    pub(crate) fn find_mode(&self) -> Result<()> {
        let keys = &self.shared.keys;
        if keys.has_key_file() && keys.mode().is_none() {
            // A tablespace that needs no change may have a key that we lack.
            self.every_space()?
                .iter()
                .take_while(|_| keys.mode().is_none())
                .for_each(|space| drop(space.try_key()));
        }
        Ok(())
    }

    /// Tries each key that pages were staged with, and that nothing has been decrypted with so far, on
    /// other tablespaces. Returns those for which there is nothing to try them on.
    pub fn confirm_keys(&self) -> Result<Vec<u32>> {
        let keys = &self.shared.keys;
        let changed = self.open_spaces().into_iter().filter(|space| !space.staged.lock().is_empty());
        let mut doubtful: Vec<_> = changed
            .filter_map(|space| space.key_for_writing())
            .filter(|id| !keys.is_confirmed(*id))
            .collect();
        if !doubtful.is_empty() {
            for space in self.every_space()? {
                if space.key_for_writing().is_some_and(|id| doubtful.contains(&id) && !keys.is_confirmed(id))
                {
                    space.try_key()?;
                }
            }
        }
        doubtful.retain(|id| !keys.is_confirmed(*id));
        doubtful.sort_unstable();
        doubtful.dedup();
        Ok(doubtful)
    }
}
