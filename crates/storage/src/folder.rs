//! Looking into folders.

use std::path::{Path, PathBuf};

/// The paths of what is in `folder`, in no order. What cannot be listed is left out, so this is for
/// searches in which a missing folder means that nothing was found.
pub fn list_folder(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}
