//! `DECIMAL` (`decimal2bin`). Each 9 digits are a number of 4 bytes, and those left over take fewer:
//!
//! ```text
//! | left over | 9 digits | … | 9 digits |  .  | 9 digits | … | left over |
//! ```
//!
//! The top bit is flipped. A negative value then has all its bytes inverted.

use recover_format::{Malformed, ensure};

use super::{unsigned, write_padded};

const GROUP: usize = 9;

fn size_of_digits(digits: usize) -> usize {
    digits / GROUP * 4 + (digits % GROUP).div_ceil(2)
}

pub(crate) fn decimal_size(precision: usize, scale: usize) -> usize {
    size_of_digits(precision - scale) + size_of_digits(scale)
}

/// `stored` has the [size](decimal_size) of its type.
pub(super) fn write(
    out: &mut Vec<u8>,
    stored: &[u8],
    precision: usize,
    scale: usize,
) -> Result<(), Malformed> {
    let is_negative = stored[0] & 0x80 == 0;
    let mut buffer = [0; 32];
    for (plain, byte) in buffer.iter_mut().zip(stored) {
        *plain = if is_negative { !byte } else { *byte };
    }
    buffer[0] ^= 0x80;
    let mut rest = &buffer[..];
    let mut write_group = |out: &mut Vec<u8>, digits: usize| {
        let number = unsigned(rest.split_off(..size_of_digits(digits)).unwrap_or_default());
        write_padded(out, number, digits);
        ensure(number < 10_u64.pow(digits as u32), "a DECIMAL has more digits than its type")
    };

    if is_negative {
        out.push(b'-');
    }
    let (start, whole) = (out.len(), precision - scale);
    out.push(b'0');
    write_group(out, whole % GROUP)?;
    for _ in 0..whole / GROUP {
        write_group(out, GROUP)?;
    }
    let zeros = out[start..out.len() - 1].iter().take_while(|digit| **digit == b'0').count();
    out.drain(start..start + zeros);
    if scale > 0 {
        out.push(b'.');
        for _ in 0..scale / GROUP {
            write_group(out, GROUP)?;
        }
        write_group(out, scale % GROUP)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn groups_are_joined_without_leading_zeros() {
        for (stored, precision, scale, expected) in [
            (&[0x7E, 0xF2, 0x04, 0xC7, 0x2D, 0xFB, 0x2D][..], 14, 4, "-1234567890.1234"),
            (&[0x80, 0, 0, 0, 0, 0, 5], 14, 4, "0.0005"),
            (&[0x87], 2, 2, "0.07"),
        ] {
            let mut text = Vec::new();
            super::write(&mut text, stored, precision, scale).unwrap();
            assert_eq!(text, expected.as_bytes());
        }
    }
}
