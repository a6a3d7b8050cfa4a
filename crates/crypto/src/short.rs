//! Decrypting many short messages. Each call into the `aes` crate prepares its round keys anew, which takes
//! longer than a mini-transaction's few blocks do, so all of them run inside one call.

use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherDecBackend, BlockCipherDecClosure, BlockCipherDecrypt, BlockCipherEncBackend,
    BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser,
};
use aes::{Aes128, Block};

use crate::mode::{Mode, xor};

/// Takes an IV and a message.
pub(crate) type Decrypt<'a> = &'a dyn Fn([u8; 16], &mut [u8]);

pub(crate) fn decrypt_many(aes: &Aes128, mode: Mode, work: impl FnOnce(Decrypt<'_>)) {
    aes.encrypt_with_backend(Forwards { aes, mode, work });
}

/// Gets the round keys for encrypting, which both modes need.
struct Forwards<'a, W> {
    aes: &'a Aes128,
    mode: Mode,
    work: W,
}

/// Gets those for decrypting too, which CBC needs.
struct Backwards<'a, E, W> {
    forwards: &'a E,
    work: W,
}

impl<W> BlockSizeUser for Forwards<'_, W> {
    type BlockSize = U16;
}

impl<E, W> BlockSizeUser for Backwards<'_, E, W> {
    type BlockSize = U16;
}

impl<W: FnOnce(Decrypt<'_>)> BlockCipherEncClosure for Forwards<'_, W> {
    fn call<E: BlockCipherEncBackend<BlockSize = U16>>(self, forwards: &E) {
        match self.mode {
            Mode::Cbc => self.aes.decrypt_with_backend(Backwards { forwards, work: self.work }),
            Mode::Ctr => (self.work)(&|iv, data| {
                for (piece, count) in data.chunks_mut(16).zip(0..) {
                    mask(forwards, u128::from_be_bytes(iv).wrapping_add(count).to_be_bytes(), piece);
                }
            }),
        }
    }
}

impl<E: BlockCipherEncBackend<BlockSize = U16>, W: FnOnce(Decrypt<'_>)> BlockCipherDecClosure
    for Backwards<'_, E, W>
{
    fn call<D: BlockCipherDecBackend<BlockSize = U16>>(self, backwards: &D) {
        (self.work)(&|iv, data| {
            let (blocks, rest) = data.as_chunks_mut::<16>();
            let mut previous = iv;
            mask(self.forwards, iv, rest);
            for stored in blocks {
                let mut block = Block::from(*stored);
                backwards.decrypt_block_inplace(&mut block);
                let plain = u128::from_ne_bytes(block.into()) ^ u128::from_ne_bytes(previous);
                previous = std::mem::replace(stored, plain.to_ne_bytes());
            }
        });
    }
}

/// Combines up to 16 bytes with the encrypted `seed`.
fn mask(forwards: &impl BlockCipherEncBackend<BlockSize = U16>, seed: [u8; 16], bytes: &mut [u8]) {
    let mut mask = Block::from(seed);
    forwards.encrypt_block_inplace(&mut mask);
    xor(bytes, &mask);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Cipher;

    #[test]
    fn every_length_decrypts_as_it_does_alone() {
        let cipher = Cipher::new([3; 16]);
        let message = Vec::from_iter(0..100);
        for (mode, iv) in [(Mode::Cbc, [7; 16]), (Mode::Ctr, [7; 16]), (Mode::Ctr, [255; 16])] {
            for length in 0..message.len() {
                let (mut alone, mut together) = (message[..length].to_vec(), message[..length].to_vec());
                cipher.decrypt(mode, iv, &mut alone);
                cipher.decrypt_many(mode, |decrypt| decrypt(iv, &mut together));
                assert_eq!(alone, together);
            }
        }
    }
}
