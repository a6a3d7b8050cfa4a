//! The keys of one run, and what has been learned about them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::{Mutex, OnceLock, PoisonError};

use crate::cipher::Cipher;
use crate::key_file::{self, KeyFileError};
use crate::mode::Mode;
use crate::name::KeyName;

/// Why something cannot be decrypted or encrypted. It reads on from the name of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyProblem {
    /// There are no keys at all.
    #[error(
        "is encrypted. Name the server's key file with --file-key-management-filename, or its settings with --defaults-file"
    )]
    NoKeyFile,
    /// The key file lacks this key.
    #[error("is encrypted with {0}, which is not in the key file. {remedy}", remedy = .0.remedy())]
    Missing(KeyName),
    /// What this key decrypts makes no sense.
    #[error(
        "cannot be decrypted with {0} of the key file: that key is wrong, or the encryption algorithm is. Name the \
         key file that the server used, and check --file-key-management-encryption-algorithm"
    )]
    Wrong(KeyName),
    /// Something must be encrypted, and the [`Mode`] was neither given nor found out.
    #[error(
        "is encrypted, and nothing in the directory shows how. Give --file-key-management-encryption-algorithm \
         aes_cbc (the server's default) or aes_ctr"
    )]
    UnknownMode,
}

/// The keys by name, and the [`Mode`] once it is known. The default is "no key file".
#[derive(Default)]
pub struct Keys {
    keys: Option<BTreeMap<KeyName, Vec<u8>>>,
    mode: OnceLock<Mode>,
    fallback: Option<Mode>,
    /// Keys under which something has been decrypted into sense.
    confirmed: Mutex<BTreeSet<KeyName>>,
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Keys").field("mode", &self.mode).finish_non_exhaustive()
    }
}

impl Keys {
    /// Reads a key file. `secret` is `file_key_management_filekey`.
    pub fn load(path: &Path, secret: Option<&[u8]>, mode: Option<Mode>) -> Result<Self, KeyFileError> {
        let keys = Some(key_file::read(path, secret)?);
        Ok(Self { keys, mode: mode.map_or_else(OnceLock::new, OnceLock::from), ..Self::default() })
    }

    /// Sets the mode to write with if nothing shows it.
    pub fn falling_back_to(self, mode: Mode) -> Self {
        Self { fallback: Some(mode), ..self }
    }

    /// The mode that is known, or else the one to [fall back to](Self::falling_back_to).
    pub fn mode_for_writing(&self) -> Result<Mode, KeyProblem> {
        self.mode().or(self.fallback).ok_or(KeyProblem::UnknownMode)
    }

    /// False for the default, with which nothing can be decrypted.
    pub fn has_key_file(&self) -> bool {
        self.keys.is_some()
    }

    /// The working key of a log or a tablespace, from the key `name` and the salt that its header has.
    pub fn cipher(&self, name: KeyName, salt: [u8; 16]) -> Result<Cipher, KeyProblem> {
        let keys = self.keys.as_ref().ok_or(KeyProblem::NoKeyFile)?;
        keys.get(&name).and_then(|key| Cipher::derive(key, salt)).ok_or(KeyProblem::Missing(name))
    }

    /// Whether the key file has this key.
    pub fn has(&self, name: KeyName) -> bool {
        self.keys.as_ref().is_some_and(|keys| keys.contains_key(&name))
    }

    /// The versions that the key file has of key `id`, in ascending order.
    pub fn versions(&self, id: u32) -> impl DoubleEndedIterator<Item = u32> {
        let range = KeyName { id, version: 0 }..=KeyName { id, version: u32::MAX };
        self.keys.iter().flat_map(move |keys| keys.range(range.clone())).map(|(name, _)| name.version)
    }

    /// The mode, if it was given or has been found out.
    pub fn mode(&self) -> Option<Mode> {
        self.mode.get().copied()
    }

    /// The modes that are still possible.
    pub fn candidate_modes(&self) -> &'static [Mode] {
        match self.mode() {
            Some(Mode::Cbc) => &[Mode::Cbc],
            Some(Mode::Ctr) => &[Mode::Ctr],
            None => &[Mode::Cbc, Mode::Ctr],
        }
    }

    /// Notes that a key is right, and the mode too if that has shown.
    pub fn confirm(&self, name: KeyName, mode: Option<Mode>) {
        if let Some(mode) = mode {
            self.mode.get_or_init(|| mode);
        }
        self.confirmed.lock().unwrap_or_else(PoisonError::into_inner).insert(name);
    }

    /// Whether something that the server encrypted has been decrypted with this key.
    pub fn is_confirmed(&self, name: KeyName) -> bool {
        self.confirmed.lock().unwrap_or_else(PoisonError::into_inner).contains(&name)
    }
}
