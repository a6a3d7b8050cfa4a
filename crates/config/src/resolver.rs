//! The server's settings, from flags and option files, as the paths of the copy's files and its keys.
//!
//! A flag names a folder of the copy, which may be written. An option file is most likely the original
//! server's, so its folders count only where they fall inside the copy.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use recover_crypto::{Keys, Mode};
use recover_datadir::Locations;
use recover_log::{LOG_FILE_NAME, Log};
use recover_storage::Access;

use crate::error::{Error, Place, Result};
use crate::locate::canonical;
use crate::option_file::Entry;
use crate::{EncryptionAlgorithm, Options, parse_size};

pub(crate) const DATADIR: &str = "datadir";
pub(crate) const DATA_FILE_PATH: &str = "innodb-data-file-path";
pub(crate) const DATA_HOME: &str = "innodb-data-home-dir";
pub(crate) const UNDO_DIRECTORY: &str = "innodb-undo-directory";
pub(crate) const LOG_DIRECTORY: &str = "innodb-log-group-home-dir";
pub(crate) const ARIA_LOG_DIRECTORY: &str = "aria-log-dir-path";
pub(crate) const CHECKSUMS: &str = "innodb-checksum-algorithm";
pub(crate) const PAGE_SIZE: &str = "innodb-page-size";
pub(crate) const KEY_FILE: &str = "file-key-management-filename";
pub(crate) const KEY_SECRET: &str = "file-key-management-filekey";
pub(crate) const KEY_MODE: &str = "file-key-management-encryption-algorithm";

/// Holds the flags against the option files. A flag wins.
pub(crate) struct Resolver<'a> {
    pub options: &'a Options,
    pub datadir: PathBuf,
    /// The last setting of each option.
    pub entries: BTreeMap<&'static str, &'a Entry>,
    /// Whether the folders are to be changed in place.
    pub access: Access,
}

impl Resolver<'_> {
    pub(crate) fn path_in_file(&self, name: &str) -> Option<(&Path, &Place)> {
        self.entries.get(name).map(|entry| (Path::new(OsStr::from_bytes(&entry.value)), &entry.place))
    }

    /// A relative path starts at the data directory, as for the server, or else at the working directory.
    fn path_in_flag(&self, path: &Path) -> PathBuf {
        let in_datadir = self.datadir.join(path);
        if in_datadir.exists() || !path.exists() { in_datadir } else { path.to_owned() }
    }

    /// Where a path of the original server would be in the copy.
    pub(crate) fn in_copy(&self, path: &Path) -> PathBuf {
        let inside = self
            .path_in_file(DATADIR)
            .and_then(|(original, _)| path.strip_prefix(original).ok().filter(|_| original.is_absolute()));
        self.datadir.join(inside.unwrap_or(path))
    }

    /// The folder that an option names, in which `sample` is to be found.
    fn folder(&self, flag: Option<&Path>, name: &'static str, sample: &OsStr) -> Result<PathBuf> {
        match (flag, self.path_in_file(name)) {
            (Some(path), _) => Ok(canonical(&self.path_in_flag(path))?),
            (None, Some((path, place))) => self.folder_in_file(path, place, name, sample),
            (None, None) => Ok(self.datadir.clone()),
        }
    }

    fn folder_in_file(
        &self,
        path: &Path,
        place: &Place,
        flag: &'static str,
        sample: &OsStr,
    ) -> Result<PathBuf> {
        let folder = self.in_copy(path).canonicalize().ok();
        let holds = |folder: &Path| {
            folder.join(sample).exists() || folder.join(sample).with_added_extension("recovering").exists()
        };
        match folder.filter(|folder| holds(folder)) {
            Some(folder) if folder.starts_with(&self.datadir) => Ok(folder),
            // A backup, or a person, has gathered the files.
            _ if holds(&self.datadir) => Ok(self.datadir.clone()),
            Some(folder) if self.access == Access::Write => {
                Err(Error::FolderOfOriginal { place: place.clone(), folder, flag })
            }
            Some(folder) => Ok(folder),
            None => Ok(self.datadir.clone()),
        }
    }

    fn log_directory(&self) -> Result<PathBuf> {
        self.folder(self.options.innodb_log_group_home_dir.as_deref(), LOG_DIRECTORY, LOG_FILE_NAME.as_ref())
    }

    pub(crate) fn aria_log_directory(&self) -> Option<PathBuf> {
        let Some((path, _)) = self.path_in_file(ARIA_LOG_DIRECTORY) else {
            return Some(self.datadir.clone());
        };
        let inside =
            self.in_copy(path).canonicalize().ok().filter(|folder| folder.starts_with(&self.datadir));
        // A backup, or a person, has gathered the files.
        inside.or_else(|| self.datadir.join("aria_log_control").exists().then(|| self.datadir.clone()))
    }

    /// What an option file says the page size is, and where it says so.
    pub(crate) fn page_size(&self) -> Result<Option<(u64, Place)>> {
        let Some(entry) = self.entries.get(PAGE_SIZE) else { return Ok(None) };
        match str::from_utf8(&entry.value).ok().and_then(parse_size) {
            Some(size) => Ok(Some((size, entry.place.clone()))),
            None => Err(entry.place.refuse("the page size is no size such as 16k")),
        }
    }

    /// Up to 10.5 a server can insist on checksums that we read, but do not write.
    pub(crate) fn warn_of_checksums(&self) -> Option<String> {
        let algorithm = String::from_utf8_lossy(&self.entries.get(CHECKSUMS)?.value).to_lowercase();
        let lenient = algorithm.strip_prefix("strict_").filter(|name| matches!(*name, "innodb" | "none"))?;
        Some(format!(
            "changed pages get crc32 checksums, so no server starts on the result with innodb_checksum_algorithm=\
             {algorithm}. Set that to {lenient}"
        ))
    }

    /// Such as `10.11`, from the log's header.
    pub(crate) fn find_release(&self) -> Option<String> {
        let folder = self.log_directory().ok()?;
        let paths =
            [folder.join(LOG_FILE_NAME), folder.join(LOG_FILE_NAME).with_added_extension("recovering")];
        paths.iter().find_map(|path| Log::read_header(&self.options.storage, path).ok()?.release())
    }

    pub(crate) fn locations(&self) -> Result<Locations> {
        let options = self.options;
        let table_folders =
            options.data_directories.iter().map(|(old, copy)| Ok((old.clone(), canonical(copy)?)));
        Ok(Locations {
            datadir: self.datadir.clone(),
            system_files: self.system_files()?,
            undo_directory: self.folder(
                options.innodb_undo_directory.as_deref(),
                UNDO_DIRECTORY,
                "undo001".as_ref(),
            )?,
            log_directory: self.log_directory()?,
            table_folders: table_folders.collect::<Result<_>>()?,
        })
    }

    /// From `name:size[:autoextend[:max:size]];…`. Only the names matter: the files know their sizes.
    fn system_files(&self) -> Result<Vec<PathBuf>> {
        let home =
            |sample: &OsStr| self.folder(self.options.innodb_data_home_dir.as_deref(), DATA_HOME, sample);
        let (specification, place) =
            match (&self.options.innodb_data_file_path, self.path_in_file(DATA_FILE_PATH)) {
                (Some(flag), _) => (flag.as_bytes(), None),
                (None, Some((path, place))) => (path.as_os_str().as_bytes(), Some(place)),
                (None, None) => {
                    let home = home("ibdata1".as_ref())?;
                    let later = (2..)
                        .map(|number| home.join(format!("ibdata{number}")))
                        .take_while(|path| path.is_file());
                    return Ok(std::iter::once(home.join("ibdata1")).chain(later).collect());
                }
            };
        let problem = "innodb-data-file-path is not a list of files such as ibdata1:12M:autoextend";
        let file = |entry: &[u8]| {
            let path = Path::new(OsStr::from_bytes(
                entry.split(|byte| *byte == b':').next().unwrap_or_default().trim_ascii(),
            ));
            let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
                return Err(place.map_or(Error::Usage(problem), |place| place.refuse(problem)));
            };
            let folder = match place {
                _ if folder.as_os_str().is_empty() => home(name)?,
                None => canonical(&home(path.as_os_str())?.join(folder))?,
                Some(_) if self.options.innodb_data_home_dir.is_some() && home(name)?.join(name).exists() => {
                    home(name)?
                }
                Some(place) => {
                    self.folder_in_file(&home(path.as_os_str())?.join(folder), place, DATA_FILE_PATH, name)?
                }
            };
            Ok(folder.join(name))
        };
        specification
            .strip_suffix(b";")
            .unwrap_or(specification)
            .split(|byte| *byte == b';')
            .map(file)
            .collect()
    }

    pub(crate) fn keys(&self, warnings: &mut Vec<String>) -> Result<Keys> {
        let options = self.options;
        let in_file = self.path_in_file(KEY_FILE).filter(|(path, _)| !path.as_os_str().is_empty());
        let path = match (&options.file_key_management_filename, in_file) {
            (Some(path), _) => self.path_in_flag(path),
            (None, Some((path, place))) => {
                match [self.in_copy(path), path.to_owned()].into_iter().find(|path| path.exists()) {
                    Some(path) => path,
                    // Nothing may be encrypted; and what is gets its own refusal.
                    None => {
                        warnings.push(format!("the key file {} of {place} is missing", path.display()));
                        return Ok(Keys::default());
                    }
                }
            }
            (None, None) => return Ok(Keys::default()),
        };
        let secret = options.file_key_management_filekey.as_ref().map(|secret| &secret.0[..]);
        let secret = secret.or_else(|| self.entries.get(KEY_SECRET).map(|entry| &entry.value[..]));
        let mode = match (options.file_key_management_encryption_algorithm, self.entries.get(KEY_MODE)) {
            (Some(EncryptionAlgorithm::AesCbc), _) => Some(Mode::Cbc),
            (Some(EncryptionAlgorithm::AesCtr), _) => Some(Mode::Ctr),
            (None, Some(entry)) => Some(
                String::from_utf8_lossy(&entry.value)
                    .parse()
                    .map_err(|problem| entry.place.refuse(problem))?,
            ),
            (None, None) => None,
        };
        let secret_file = secret
            .and_then(|secret| secret.strip_prefix(b"FILE:"))
            .map(|name| self.path_in_flag(OsStr::from_bytes(name).as_ref()));
        let secret = secret_file
            .map(|path| [b"FILE:", path.as_os_str().as_bytes()].concat())
            .or(secret.map(<[u8]>::to_vec));
        let keys = Keys::load(&path, secret.as_deref(), mode)?;
        // The server's own settings name its key file, so they would also have named another mode.
        Ok(if in_file.is_some() && options.defaults_file.is_some() {
            keys.falling_back_to(Mode::Cbc)
        } else {
            keys
        })
    }
}
