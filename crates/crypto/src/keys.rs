//! The keys of one run, and what has been learned about them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::{Mutex, OnceLock, PoisonError};

use crate::cipher::Cipher;
use crate::key_file::{self, KeyFileError};
use crate::mode::Mode;

/// Why something cannot be decrypted or encrypted. It reads on from the name of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyProblem {
    /// There are no keys at all.
    #[error(
        "is encrypted. Name the server's key file with --file-key-management-filename, or its settings with --defaults-file"
    )]
    NoKeyFile,
    /// The key file lacks the key with this id.
    #[error(
        "is encrypted with key {0}, which is not in the key file. Name the key file that the server used"
    )]
    Missing(u32),
    /// What the key with this id decrypts makes no sense.
    #[error(
        "cannot be decrypted with key {0} of the key file: that key is wrong, or the encryption algorithm is. Name the \
         key file that the server used, and check --file-key-management-encryption-algorithm"
    )]
    Wrong(u32),
    /// The key has this version, which only a plugin that rotates keys gives.
    #[error(
        "is encrypted with version {0} of a key, so not by file_key_management. Let the server recover this directory"
    )]
    OtherPlugin(u32),
    /// Something must be encrypted, and the [`Mode`] was neither given nor found out.
    #[error(
        "is encrypted, and nothing in the directory shows how. Give --file-key-management-encryption-algorithm \
         aes_cbc (the server's default) or aes_ctr"
    )]
    UnknownMode,
}

/// The keys by id, and the [`Mode`] once it is known. The default is "no key file".
#[derive(Default)]
pub struct Keys {
    keys: Option<BTreeMap<u32, Vec<u8>>>,
    mode: OnceLock<Mode>,
    fallback: Option<Mode>,
    /// Keys under which something has been decrypted into sense.
    confirmed: Mutex<BTreeSet<u32>>,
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

    /// The working key of a log or a tablespace, from the key `id` and the salt that its header has.
    pub fn cipher(&self, id: u32, salt: [u8; 16]) -> Result<Cipher, KeyProblem> {
        let keys = self.keys.as_ref().ok_or(KeyProblem::NoKeyFile)?;
        keys.get(&id).and_then(|key| Cipher::derive(key, salt)).ok_or(KeyProblem::Missing(id))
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

    /// Notes that key `id` is right, and the mode too if that has shown.
    pub fn confirm(&self, id: u32, mode: Option<Mode>) {
        if let Some(mode) = mode {
            self.mode.get_or_init(|| mode);
        }
        self.confirmed.lock().unwrap_or_else(PoisonError::into_inner).insert(id);
    }

    /// Whether something that the server encrypted has been decrypted with key `id`.
    pub fn is_confirmed(&self, id: u32) -> bool {
        self.confirmed.lock().unwrap_or_else(PoisonError::into_inner).contains(&id)
    }
}
