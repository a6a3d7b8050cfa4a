//! Encryption for temporary files, under a key that dies with the process.

use crate::Cipher;

#[derive(Clone, Debug)]
pub struct Scrambler(Cipher);

impl Scrambler {
    pub fn new() -> std::io::Result<Self> {
        let mut key = [0; 16];
        rustix::io::retry_on_intr(|| {
            rustix::rand::getrandom(&mut key, rustix::rand::GetRandomFlags::empty())
        })?;
        Ok(Self(Cipher::new(key)))
    }

    /// Encrypts or decrypts the bytes at `offset` of a file. No offset may be written twice.
    pub fn apply(&self, offset: u64, bytes: &mut [u8]) {
        let (block, within) = (u128::from(offset / 16), (offset % 16) as usize);
        let (head, rest) = bytes.split_at_mut(((16 - within) % 16).min(bytes.len()));
        let mut mask = [0; 16];
        self.0.apply_counter(block.to_be_bytes(), &mut mask);
        head.iter_mut().zip(&mask[within..]).for_each(|(byte, mask)| *byte ^= mask);
        self.0.apply_counter((block + u128::from(within > 0)).to_be_bytes(), rest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_piece_can_be_read_back_on_its_own() {
        let (scrambler, plain) = (Scrambler::new().unwrap(), [b'x'; 100]);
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
