//! Making sure of keys before pages are encrypted with them. A wrong key passes every checksum, and a
//! tablespace that redo rebuilds may have no page on disk that would give it away.

use std::collections::BTreeSet;
use std::sync::Arc;

use recover_crypto::KeyName;
use recover_format::PageNumber;
use recover_format::checksum::is_zero;
use recover_tablespace::{Fault, Origin, Result};

use crate::space::Space;
use crate::table_files::TableFiles;
use crate::tablespaces::Tablespaces;

/// How many pages from the start of a file are looked at for an encrypted one.
const PROBED_PAGES: u32 = 64;

/// Decrypts one of the tablespace's pages on disk, if it has any that are encrypted.
pub(crate) fn try_key(space: &Space) -> Result<()> {
    try_wanted_key(space, |_| true)
}

/// The same for a key that `is_wanted`.
fn try_wanted_key(space: &Space, is_wanted: impl Fn(KeyName) -> bool) -> Result<()> {
    let Ok(codec) = space.on_disk().codec() else { return Ok(()) };
    if !codec.has_encryption() {
        return Ok(());
    }
    let mut buffer = vec![0; codec.flags().page_size().bytes()];
    for number in (1..space.pages_on_disk()?.min(PROBED_PAGES)).map(PageNumber) {
        if space.is_staged(number) {
            continue;
        }
        space.read_stored(number, &mut [&mut buffer])?;
        let page = &mut buffer[..codec.flags().physical_size()];
        if !is_zero(page) && codec.key_of(page).is_some_and(&is_wanted) {
            match codec.decode(space.id().page(number), page, Origin::Server) {
                Ok(()) => break,
                Err(Fault::Malformed(_)) => {}
                Err(fault) => return Err(space.on_disk().fault(number, fault)),
            }
        }
    }
    Ok(())
}

fn every_space(spaces: &Tablespaces) -> Result<Vec<Arc<Space>>> {
    Ok([spaces.open_spaces(), TableFiles::of(spaces).examine_all()?].concat())
}

/// Looks for any encrypted page that shows the mode of the cipher.
pub(crate) fn find_mode(spaces: &Tablespaces) -> Result<()> {
    let keys = &spaces.shared().keys;
    if !keys.has_key_file() || keys.mode().is_some() {
        return Ok(());
    }
    for space in every_space(spaces)? {
        // A tablespace that needs no change may have a key that we lack.
        let _ = try_key(&space);
        if keys.mode().is_some() {
            break;
        }
    }
    Ok(())
}

/// Tries each key that pages were staged with, and that nothing has been decrypted with so far, on
/// other pages. Returns those for which there is nothing to try them on, in order.
pub fn confirm_keys(spaces: &Tablespaces) -> Result<Vec<KeyName>> {
    let keys = &spaces.shared().keys;
    let mut doubtful: BTreeSet<_> =
        spaces.open_spaces().iter().flat_map(|space| space.written_keys()).collect();
    doubtful.retain(|key| !keys.is_confirmed(*key));
    if doubtful.is_empty() {
        return Ok(Vec::new());
    }
    for space in every_space(spaces)? {
        let id = space.on_disk().codec().ok().and_then(|codec| Some(codec.key_for_writing(None)?.id));
        for wanted in doubtful.iter().filter(|key| Some(key.id) == id && !keys.is_confirmed(**key)) {
            try_wanted_key(&space, |key| key == *wanted)?;
        }
    }
    Ok(doubtful.into_iter().filter(|key| !keys.is_confirmed(*key)).collect())
}
