//! What an option file says of the binary log.

use std::path::{Path, PathBuf};

use crate::resolver::Resolver;

pub(crate) const LOG_BIN: &str = "log-bin";
pub(crate) const INDEX: &str = "log-bin-index";
pub(crate) const BASE_NAME: &str = "log-basename";
pub(crate) const ROLE: &str = "init-rpl-role";

/// Where the binary log is, and how the server recovers with it.
#[derive(Clone, Debug)]
pub struct BinlogSettings {
    /// `None` if no file says, for the server's command line may have.
    pub is_on: Option<bool>,
    /// In the copy, or else the original server's folder, which is only read.
    pub folder: PathBuf,
    /// The files' name before their number.
    pub base: Option<String>,
    /// If it is not beside the files, under their name.
    pub index: Option<PathBuf>,
    /// The server comes back as a semi-synchronous replica, and drops what it had not yet committed.
    pub drops_unacknowledged: bool,
}

/// The server takes any start of a value's name, or its number.
fn is_replica(role: &[u8]) -> bool {
    (!role.is_empty() && b"slave".starts_with(role)) || String::from_utf8_lossy(role).parse() == Ok(1u64)
}

impl Resolver<'_> {
    pub(crate) fn binlog(&self) -> BinlogSettings {
        let switch = self.entries.get(LOG_BIN);
        let short_name = self.entries.get(BASE_NAME);
        // `log_basename` overrides the names that come before it.
        let given = |name| {
            let entry = self.entries.get(name).filter(|entry| !entry.value.is_empty())?;
            let is_overridden = short_name.is_some_and(|short_name| short_name.order > entry.order);
            self.path_in_file(name).filter(|_| !is_overridden).map(|(path, _)| path)
        };
        let (folder, base) = match given(LOG_BIN) {
            Some(path) if path.as_os_str().as_encoded_bytes().ends_with(b"/") => (path, None),
            Some(path) => (
                path.parent().unwrap_or(Path::new("")),
                path.file_stem().map(|stem| stem.to_string_lossy().into_owned()),
            ),
            None => (
                Path::new(""),
                short_name.map(|entry| format!("{}-bin", String::from_utf8_lossy(&entry.value))),
            ),
        };
        let index = given(INDEX).map(|path| {
            let folder = self.binlog_folder(path.parent().unwrap_or(Path::new("")));
            let index = folder.join(path.file_name().unwrap_or_default());
            if index.extension().is_some() { index } else { index.with_extension("index") }
        });
        let role = self.entries.get(ROLE).map(|entry| entry.value.to_ascii_lowercase());
        BinlogSettings {
            is_on: switch.map(|entry| !entry.is_off),
            folder: self.binlog_folder(folder),
            base,
            index,
            drops_unacknowledged: role.is_some_and(|role| is_replica(&role)),
        }
    }

    fn binlog_folder(&self, path: &Path) -> PathBuf {
        let folder = self.in_copy(path);
        let folder = folder.canonicalize().unwrap_or(folder);
        // The file need not name the original's data directory as such.
        let is_original_datadir = folder.join("mysql").is_dir() && folder.join("aria_log_control").exists();
        if is_original_datadir { self.datadir.clone() } else { folder }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_role_is_given_by_name_or_number() {
        let roles = ["slave", "s", "1", "01", "master", "0", ""];
        let found = roles.map(|role| super::is_replica(role.as_bytes()));
        assert_eq!(found, [true, true, true, true, false, false, false]);
    }
}
