//! Looking into folders.

use std::path::{Path, PathBuf};

/// The paths of what is in `folder`, in no order. What cannot be listed is left out, so this is for
/// searches in which a missing folder means that nothing was found.
pub fn list_folder(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

/// The same for what is in the folders of `datadir`, with paths relative to that.
pub fn list_schema_files(datadir: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for schema in list_folder(datadir) {
        for file in list_folder(&schema) {
            files.push(file.strip_prefix(datadir).unwrap_or(&file).to_owned());
        }
    }
    files
}
