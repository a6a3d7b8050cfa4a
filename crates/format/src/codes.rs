//! A cursor over bytes that knows the variable-length integers of the redo and undo logs.

use crate::{Malformed, Stored};

const CUT_SHORT: Malformed = Malformed("a record ends in the middle of a value");

/// Reads values from the front of a slice. The redo log's integers and the undo log's share one shape, in
/// which the first byte tells the length:
///
/// ```text
/// 0xxxxxxx                    7 bits
/// 10xxxxxx + 1 byte          14 bits
/// 110xxxxx + 2 bytes         21 bits
/// 1110xxxx + 3 bytes         28 bits
/// 11110000 + 4 bytes         32 bits
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(&'a [u8]);

/// A variable-length integer, before either log's meaning is given to it.
struct Prefixed {
    bits: u32,
    /// How many bytes followed the first.
    extra_bytes: usize,
}

impl<'a> Reader<'a> {
    /// Starts at the first of `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The bytes not yet read.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// Whether all bytes have been read.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the next `length` bytes.
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        let (taken, rest) = self.0.split_at_checked(length).ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(taken)
    }

    /// Takes a big-endian value of fixed size.
    pub fn fixed<T: Stored>(&mut self) -> Result<T, Malformed> {
        self.bytes(T::SIZE).map(T::load)
    }

    #[inline(always)]
    fn prefixed(&mut self) -> Result<Prefixed, Malformed> {
        let first = u32::from(self.fixed::<u8>()?);
        let (bits, extra_bytes) = match first {
            0..0x80 => (first, 0),
            0x80..0xC0 => ((first & 0x3F) << 8 | u32::from(self.fixed::<u8>()?), 1),
            0xC0..0xE0 => ((first & 0x1F) << 16 | u32::from(self.fixed::<u16>()?), 2),
            0xE0..0xF0 => {
                let middle = u32::from(self.fixed::<u8>()?);
                ((first & 0x0F) << 24 | middle << 16 | u32::from(self.fixed::<u16>()?), 3)
            }
            0xF0 => (self.fixed()?, 4),
            _ => return Err(Malformed("a variable-length integer has an invalid first byte")),
        };
        Ok(Prefixed { bits, extra_bytes })
    }

    /// The redo log's integer, in which each longer form starts where the shorter ones end.
    #[inline(always)]
    pub fn varint(&mut self) -> Result<u32, Malformed> {
        const BIAS: [u32; 5] = [0, 128, 16_512, 2_113_664, 270_549_120];
        let Prefixed { bits, extra_bytes } = self.prefixed()?;
        bits.checked_add(BIAS[extra_bytes]).ok_or(Malformed("a variable-length integer exceeds 32 bits"))
    }

    /// The undo log's 32-bit integer (`mach_read_compressed`).
    pub fn compressed(&mut self) -> Result<u32, Malformed> {
        Ok(self.prefixed()?.bits)
    }

    /// A compressed high half and a plain low half.
    pub fn compressed_wide(&mut self) -> Result<u64, Malformed> {
        Ok(u64::from(self.compressed()?) << 32 | u64::from(self.fixed::<u32>()?))
    }

    /// A compressed low half, after 0xFF and a compressed high half if that is not zero.
    pub fn much_compressed(&mut self) -> Result<u64, Malformed> {
        let mut high = 0;
        if let [0xFF, rest @ ..] = self.0 {
            self.0 = rest;
            high = self.compressed()?;
        }
        Ok(u64::from(high) << 32 | u64::from(self.compressed()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_varint_form_starts_where_the_shorter_one_ends() {
        let varint = |bytes: &[u8]| Reader::new(bytes).varint().ok();
        assert_eq!(varint(&[0x7F]), Some(127));
        assert_eq!(varint(&[0x80, 0]), Some(128));
        assert_eq!(varint(&[0xBF, 0xFF]), Some(16_511));
        assert_eq!(varint(&[0xC0, 0, 0]), Some(16_512));
        assert_eq!(varint(&[0xE0, 0, 0, 1]), Some(2_113_665));
        assert_eq!(varint(&[0xF0, 0, 0, 0, 0]), Some(270_549_120));
        assert_eq!(varint(&[0xF0, 0xFF, 0xFF, 0xFF, 0xFF]), None);
        assert_eq!(varint(&[0xF1, 0, 0, 0, 0]), None);
        assert_eq!(varint(&[0xC0, 0]), None);
    }

    #[test]
    fn undo_integers_have_no_bias() {
        assert_eq!(Reader::new(&[0x83, 0xFF]).compressed(), Ok(1023));
        assert_eq!(Reader::new(&[0, 0, 0, 0, 0x67]).compressed_wide(), Ok(0x67));
        assert_eq!(Reader::new(&[0xFF, 1, 2]).much_compressed(), Ok(1 << 32 | 2));
    }
}
