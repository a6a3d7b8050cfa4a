//! Reading the small text files that people edit, however their editor saved them.

use std::io::{self, Read};
use std::path::Path;

use crate::error::{Context, FileError};

/// The whole of a file, which is refused if it has more than `limit` bytes.
pub fn read_small_file(path: &Path, limit: u64) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .context("read", path)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, format!("it has more than {limit} bytes")))
            .context("read", path);
    }
    Ok(bytes)
}

/// The lines of a text that ends them with LF, CRLF or CR. A byte-order mark is dropped, and UTF-16 becomes
/// UTF-8. Other bytes stay as they are, because the server takes paths and secrets as bytes.
pub fn text_lines(bytes: &[u8]) -> Vec<Vec<u8>> {
    let from_utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
            .into_bytes()
    };
    let text = match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => rest.to_vec(),
        [0xFF, 0xFE, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        [1..=255, 0, 1..=255, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, 0, 1..=255, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => bytes.to_vec(),
    };
    let lines = text.split(|byte| *byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    lines.flat_map(|line| line.split(|byte| *byte == b'\r')).map(<[u8]>::to_vec).collect()
}
