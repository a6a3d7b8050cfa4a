//! AES-128 as InnoDB uses it: any length, no padding.

use aes::cipher::{
    BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit, KeyInit, StreamCipher,
    StreamCipherCoreWrapper,
};
use aes::{Aes128, Aes192, Aes256, Block};

use crate::mode::{Mode, xor};
use crate::short::{Decrypt, decrypt_many};

/// A working key. The processor's AES instructions are chosen at run time.
#[derive(Clone)]
pub struct Cipher(Aes128);

impl std::fmt::Debug for Cipher {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Cipher")
    }
}

impl Cipher {
    pub(crate) fn new(key: [u8; 16]) -> Self {
        Self(Aes128::new(&key.into()))
    }

    /// The working key is `salt`, encrypted with a key from the file at its full length.
    pub(crate) fn derive(key: &[u8], salt: [u8; 16]) -> Option<Self> {
        let mut block = Block::from(salt);
        match key.len() {
            16 => Aes128::new_from_slice(key).ok()?.encrypt_block(&mut block),
            24 => Aes192::new_from_slice(key).ok()?.encrypt_block(&mut block),
            _ => Aes256::new_from_slice(key).ok()?.encrypt_block(&mut block),
        }
        Some(Self::new(block.into()))
    }

    /// Encrypts in place (`encryption_scheme_encrypt`). `iv` is the initialisation vector.
    pub fn encrypt(&self, mode: Mode, iv: [u8; 16], data: &mut [u8]) {
        if mode == Mode::Ctr {
            return self.apply_counter(iv, data);
        }
        let (blocks, rest) = Block::slice_as_chunks_mut(data);
        cbc::Encryptor::inner_iv_init(&self.0, &iv.into()).encrypt_blocks(blocks);
        self.mask_remainder(iv, rest);
    }

    /// Undoes [`Self::encrypt`]. Under a wrong key that gives garbage, not an error.
    pub fn decrypt(&self, mode: Mode, iv: [u8; 16], data: &mut [u8]) {
        if mode == Mode::Ctr {
            return self.apply_counter(iv, data);
        }
        let (blocks, rest) = Block::slice_as_chunks_mut(data);
        if !blocks.is_empty() {
            cbc::Decryptor::inner_iv_init(&self.0, &iv.into()).decrypt_blocks(blocks);
        }
        self.mask_remainder(iv, rest);
    }

    /// Hands `work` a function that does what [`Self::decrypt`] does, and is faster for many short messages.
    pub fn decrypt_many(&self, mode: Mode, work: impl FnOnce(Decrypt<'_>)) {
        decrypt_many(&self.0, mode, work);
    }

    pub(crate) fn apply_counter(&self, iv: [u8; 16], data: &mut [u8]) {
        let core = ctr::CtrCore::<_, ctr::flavors::Ctr128BE>::inner_iv_init(&self.0, &iv.into());
        StreamCipherCoreWrapper::from_core(core).apply_keystream(data);
    }

    /// What is left after the whole blocks is masked with the encrypted IV. So for fewer than 16 bytes
    /// the two modes are the same.
    fn mask_remainder(&self, iv: [u8; 16], rest: &mut [u8]) {
        if !rest.is_empty() {
            let mut mask = Block::from(iv);
            self.0.encrypt_block(&mut mask);
            xor(rest, &mask);
        }
    }
}
