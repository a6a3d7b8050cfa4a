//! Keys for raw bytes.

/// Appends a prefix-free key that sorts by bytes, the shorter value first.
pub fn append_binary_key(bytes: &[u8], key: &mut Vec<u8>) {
    append_unpadded(bytes.iter().copied(), key);
}

pub(crate) fn append_unpadded(bytes: impl Iterator<Item = u8>, key: &mut Vec<u8>) {
    const END: u8 = 0;
    const ESCAPE: u8 = 1;

    for byte in bytes {
        if byte <= ESCAPE {
            key.push(ESCAPE);
        }
        key.push(byte);
    }
    key.push(END);
}

/// Appends a prefix-free key that sorts by bytes, as if endless 0x20 bytes followed every value.
pub fn append_padded_binary_key(bytes: &[u8], key: &mut Vec<u8>) {
    append_padded(bytes.iter().copied(), key);
}

pub(crate) fn append_padded(bytes: impl Iterator<Item = u8>, key: &mut Vec<u8>) {
    const ESCAPE: u8 = 0x1D;
    const SPACE_BEFORE_LOWER: u8 = 0x1E;
    const END: u8 = 0x1F;

    let mut spaces_start = key.len();
    for byte in bytes {
        if byte < b' ' {
            key[spaces_start..].fill(SPACE_BEFORE_LOWER);
            key.push(ESCAPE);
        }
        key.push(byte);
        if byte != b' ' {
            spaces_start = key.len();
        }
    }
    key.truncate(spaces_start);
    key.push(END);
}
