//! Encrypting and decrypting whole blocks (`log_crypt`). Even a block's length is hidden.

use std::collections::BTreeMap;
use std::ops::Range;

use recover_crypto::{Cipher, KeyName, KeyProblem, Keys, Mode};
use recover_format::checksum::end_with_crc;
use recover_format::{Lsn, Stored};

use super::block::{Block, number_of, start_of};
use crate::cipher::{KEY_ID, Parameters};

const CIPHERTEXT: Range<usize> = 4..504;
const KEY_VERSION: Range<usize> = 504..508;
/// Before 10.4 a block had no key version.
const OLDER_CIPHERTEXT: Range<usize> = 4..508;

#[derive(Debug)]
pub(crate) struct BlockCipher {
    /// By key version. A server goes over to a new one in the middle of its log.
    ciphers: BTreeMap<u32, Cipher>,
    parameters: Parameters,
    pub mode: Mode,
}

impl BlockCipher {
    pub(super) fn new(parameters: Parameters, keys: &Keys, mode: Mode) -> Result<Self, KeyProblem> {
        if !keys.has_key_file() {
            return Err(KeyProblem::NoKeyFile);
        }
        let mut ciphers = BTreeMap::new();
        for version in keys.versions(KEY_ID) {
            ciphers.insert(version, keys.cipher(KeyName { id: KEY_ID, version }, parameters.salt)?);
        }
        Ok(Self { ciphers, parameters, mode })
    }

    /// The key that a stored block is encrypted with.
    pub(super) fn key_of(block: &Block) -> KeyName {
        KeyName { id: KEY_ID, version: u32::load(&block[KEY_VERSION]) }
    }

    fn cipher(&self, key: KeyName) -> Result<&Cipher, KeyProblem> {
        self.ciphers.get(&key.version).ok_or(KeyProblem::Missing(key))
    }

    /// The block's number (4), the nonce (4) and the block's LSN (8).
    fn initialisation_vector(&self, lsn: Lsn) -> [u8; 16] {
        let (number, nonce) = (u128::from(number_of(lsn)), u128::from(self.parameters.nonce));
        (number << 96 | nonce << 64 | u128::from(start_of(lsn).0)).to_be_bytes()
    }

    /// `lsn` is any in the block.
    pub(super) fn decrypt(&self, block: &mut Block, lsn: Lsn) -> Result<(), KeyProblem> {
        let cipher = self.cipher(Self::key_of(block))?;
        cipher.decrypt(self.mode, self.initialisation_vector(lsn), &mut block[CIPHERTEXT]);
        Ok(())
    }

    /// The same for a block of 10.2 or 10.3.
    pub(super) fn decrypt_older(&self, block: &mut Block, lsn: Lsn) -> Result<(), KeyProblem> {
        let cipher = self.cipher(self.parameters.key())?;
        cipher.decrypt(self.mode, self.initialisation_vector(lsn), &mut block[OLDER_CIPHERTEXT]);
        Ok(())
    }

    pub(crate) fn encrypt(&self, block: &mut Block, lsn: Lsn) -> Result<(), KeyProblem> {
        let key = self.parameters.key();
        self.cipher(key)?.encrypt(self.mode, self.initialisation_vector(lsn), &mut block[CIPHERTEXT]);
        key.version.store(&mut block[KEY_VERSION]);
        end_with_crc(block);
        Ok(())
    }

    /// For another log under the same keys and mode.
    pub(crate) fn for_writing(parameters: Parameters, keys: &Keys) -> Result<Self, KeyProblem> {
        Self::new(parameters, keys, keys.mode_for_writing()?)
    }
}
