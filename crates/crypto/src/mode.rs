//! The two ways in which blocks are joined into a message.

/// `file_key_management_encryption_algorithm`. No data or log file records it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Cipher block chaining, the server's default.
    Cbc,
    /// Counter mode, which only servers with OpenSSL offer.
    Ctr,
}

impl std::str::FromStr for Mode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "aes_cbc" | "0" => Ok(Self::Cbc),
            "aes_ctr" | "1" => Ok(Self::Ctr),
            _ => Err("expected aes_cbc or aes_ctr"),
        }
    }
}

/// Combines `bytes` with as much of `mask` as they are long.
pub(crate) fn xor(bytes: &mut [u8], mask: &[u8]) {
    for (byte, mask) in bytes.iter_mut().zip(mask) {
        *byte ^= mask;
    }
}
