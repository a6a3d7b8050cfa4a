//! How the values of one field compare.

use recover_collation::{Collation, append_binary_key, append_padded_binary_key};

/// How the values of a field compare.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    /// By their bytes, of which all have the same number.
    Bytes,
    /// By their bytes, the shorter first.
    Binary,
    /// By their bytes, the shorter padded with spaces.
    PaddedBinary,
    /// FLOAT or DOUBLE, little-endian.
    Floating,
    /// VARCHAR or TEXT.
    Text(Collation),
    /// CHAR of so many characters.
    Char(Collation, u16),
    /// The box of an R-tree entry.
    BoundingBox,
    /// Equal if the bytes are, in an order that is not known here.
    Opaque,
}

impl Order {
    pub(super) fn collation(self) -> Option<Collation> {
        match self {
            Self::Text(collation) | Self::Char(collation, _) => Some(collation),
            _ => None,
        }
    }

    /// Appends the key of one value that is not NULL.
    #[inline(always)]
    pub(super) fn append(self, bytes: &[u8], key: &mut Vec<u8>) {
        match self {
            // A copy of a known size needs no call.
            Self::Bytes if bytes.len() == 4 => key.extend_from_slice(&bytes[..4]),
            Self::Bytes if bytes.len() == 8 => key.extend_from_slice(&bytes[..8]),
            Self::Bytes => key.extend_from_slice(bytes),
            Self::Binary | Self::Opaque => append_binary_key(bytes, key),
            Self::PaddedBinary => append_padded_binary_key(bytes, key),
            Self::Floating => append_floating(bytes, key),
            Self::Text(collation) => collation.append_key(bytes, key),
            Self::Char(collation, characters) => collation.append_char_key(bytes, characters.into(), key),
            // Stored as xmin, xmax, ymin, ymax, and compared with the two minima first.
            Self::BoundingBox => {
                for at in [0, 16, 8, 24] {
                    append_floating(bytes.get(at..at + size_of::<f64>()).unwrap_or_default(), key);
                }
            }
        }
    }
}

fn append_floating(bytes: &[u8], key: &mut Vec<u8>) {
    let number = match bytes.try_into() {
        Ok(single) => f32::from_le_bytes(single).into(),
        Err(_) => f64::from_le_bytes(bytes.try_into().unwrap_or_default()),
    };
    // Adding zero turns -0 into +0.
    let bits = (number + 0.0).to_bits();
    // Negative numbers go below the others, and in the reverse order of their bits.
    const SIGN: u64 = 1 << 63;
    let ordered = if bits & SIGN == 0 { bits | SIGN } else { !bits };
    key.extend_from_slice(&ordered.to_be_bytes());
}
