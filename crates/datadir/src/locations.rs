//! Where the files of one installation are.

use std::path::{Component, Path, PathBuf};

/// All paths are absolute, and the folders are free of symbolic links.
#[derive(Clone, Debug)]
pub struct Locations {
    /// The folder that has one folder for each schema.
    pub datadir: PathBuf,
    /// The files of the system tablespace, in order.
    pub system_files: Vec<PathBuf>,
    /// The folder of `undo001`, `undo002` and so on (`innodb_undo_directory`).
    pub undo_directory: PathBuf,
    /// The folder of `ib_logfile0` (`innodb_log_group_home_dir`).
    pub log_directory: PathBuf,
    /// `DATA DIRECTORY` folders: where the server had them, and where their copies are.
    pub table_folders: Vec<(PathBuf, PathBuf)>,
}

impl Locations {
    /// The path of `ib_logfile0`, whether or not that exists.
    pub fn log_file(&self) -> PathBuf {
        self.log_directory.join(recover_log::LOG_FILE_NAME)
    }

    /// The folders that make up the copy. Nothing else is ever written.
    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        [&self.datadir, &self.undo_directory, &self.log_directory]
            .into_iter()
            .chain(self.table_folders.iter().map(|(_, copy)| copy))
            .map(PathBuf::as_path)
            .chain(self.system_files.iter().filter_map(|file| file.parent()))
    }

    /// Whether writing `path` stays within the copy, symbolic links among its folders included.
    pub(crate) fn contains(&self, path: &Path) -> bool {
        let is_plain = path.components().all(|component| component != Component::ParentDir);
        let folder = path.ancestors().skip(1).find_map(|folder| folder.canonicalize().ok());
        is_plain && folder.is_some_and(|folder| self.folders().any(|root| folder.starts_with(root)))
    }

    /// The copy of a file in a `DATA DIRECTORY` folder, if a flag names one. The deepest folder counts.
    pub(crate) fn copy_of(&self, file: &Path) -> Option<PathBuf> {
        let mapped = self.table_folders.iter().filter_map(|(old, copy)| {
            let rest = file.strip_prefix(copy).or_else(|_| file.strip_prefix(old)).ok()?;
            Some((rest.components().count(), copy.join(rest)))
        });
        mapped.min().map(|(_, path)| path)
    }

    /// The file or folder whose owner and mode new files get.
    pub(crate) fn model_for_new_files(&self) -> &Path {
        self.system_files.first().unwrap_or(&self.datadir)
    }
}
