//! Encryption for temporary files, under a key that dies with the process.

use crate::cipher::Cipher;
use crate::mode::xor;

const BLOCK: usize = 16;

/// AES in counter mode, with the offset in the file as the counter. So any piece can be read on its own.
#[derive(Clone, Debug)]
pub struct Scrambler(Cipher);

impl Scrambler {
    /// Gets a random key from the kernel.
    pub fn new() -> std::io::Result<Self> {
        let mut key = [0; 16];
        rustix::io::retry_on_intr(|| {
            rustix::rand::getrandom(&mut key, rustix::rand::GetRandomFlags::empty())
        })?;
        Ok(Self(Cipher::new(key)))
    }

    /// Encrypts or decrypts the bytes at `offset` of a file. No offset may be written twice.
    pub fn apply(&self, offset: u64, bytes: &mut [u8]) {
        let block = u128::from(offset / BLOCK as u64);
        let within = (offset % BLOCK as u64) as usize;
        let (head, rest) = bytes.split_at_mut(((BLOCK - within) % BLOCK).min(bytes.len()));
        let mut mask = [0; BLOCK];
        self.0.apply_counter(block.to_be_bytes(), &mut mask);
        xor(head, &mask[within..]);
        self.0.apply_counter((block + u128::from(within > 0)).to_be_bytes(), rest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_piece_can_be_read_back_on_its_own() {
        let scrambler = Scrambler::new().unwrap();
        let plain = [b'x'; 100];
        let mut stored = plain;
        scrambler.apply(5, &mut stored);
        assert_ne!(stored, plain);
        for (start, end) in [(0, 100), (3, 7), (11, 43), (27, 27), (12, 99)] {
            let mut piece = stored[start..end].to_vec();
            scrambler.apply(5 + start as u64, &mut piece);
            assert_eq!(piece, plain[start..end]);
        }
    }
}
