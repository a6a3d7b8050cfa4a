//! The files that an increment has in full: definitions, other engines' tables, and the backup's notes.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use recover_log::LOG_FILE_NAME;
use recover_storage::read_small_file;
use recover_tablespace::Result;

use super::listing::list_files;
use crate::directory::Directory;
use crate::overlay::Content;
use crate::tablespaces::Tablespaces;

/// What belongs to InnoDB, and so is not simply copied.
const OWN_EXTENSIONS: [&str; 7] = ["ibd", "isl", "delta", "meta", "new", "ren", "del"];
/// Files of up to so many bytes are compared with the base's. Most are small, and the same as before.
const LONGEST_COMPARED: u64 = 1 << 20;

fn is_other(path: &Path) -> bool {
    let is_own = path.extension().is_some_and(|found| OWN_EXTENSIONS.iter().any(|own| found == *own));
    !is_own && path != Path::new(LOG_FILE_NAME)
}

/// Makes those files what they are in the increment `folder`, which has `files`.
pub(super) fn replace_other_files(
    spaces: &Tablespaces,
    folder: &Path,
    files: &BTreeSet<PathBuf>,
) -> Result<()> {
    remove_vanished(&mut spaces.directory(), folder, files)?;
    let datadir = &spaces.shared().locations.datadir;
    for path in files.iter().filter(|path| is_other(path)) {
        let source = folder.join(path);
        match read_small_file(&source, LONGEST_COMPARED) {
            Ok(bytes) => spaces.files().set(path, Some(bytes))?,
            Err(_) => spaces.directory().overlay.place(&datadir.join(path), Content::Copy(source)),
        }
    }
    Ok(())
}

/// Removes the files of schemas and the Aria logs that the increment no longer has.
fn remove_vanished(directory: &mut Directory, folder: &Path, files: &BTreeSet<PathBuf>) -> Result<()> {
    let datadir = &directory.locations.datadir;
    let overlay = &mut directory.overlay;
    let mut old = list_files(datadir)?;
    old.extend(overlay.placed.keys().filter_map(|path| Some(path.strip_prefix(datadir).ok()?.to_owned())));
    for path in old.difference(files).filter(|path| is_other(path)) {
        let schema = path.parent().unwrap_or(Path::new(""));
        let is_in_schema = !schema.as_os_str().is_empty();
        if is_in_schema || path.as_os_str().as_bytes().starts_with(b"aria_log") {
            overlay.take(&datadir.join(path));
        }
        if is_in_schema && !folder.join(schema).is_dir() {
            overlay.emptied.insert(datadir.join(schema));
        }
    }
    Ok(())
}
