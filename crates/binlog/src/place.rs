//! Positions, and the file names in them.

use recover_format::page::BinlogPosition;

/// A file's number is padded to so many digits.
pub(crate) const DIGITS: usize = 6;

/// A position within one binary log. Later ones compare as greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The number that ends the file's name.
    pub file: u32,
    /// In bytes from the start of that file.
    pub offset: u64,
}

impl Place {
    /// Whichever binary log `position` is in.
    pub fn of(position: &BinlogPosition) -> Option<Self> {
        split(&position.file).map(|(_, file)| Self { file, offset: position.offset })
    }
}

/// A file's name without its number, such as `./bin`. It changes only with the server's `log_bin`.
pub fn series_of(position: &BinlogPosition) -> &str {
    position.file.rsplit_once('.').map_or("", |(series, _)| series)
}

/// The base name and the number of a binary log's file, given by any path.
pub(crate) fn split(path: &str) -> Option<(&str, u32)> {
    let (base, digits) = path.rsplit('/').next()?.rsplit_once('.')?;
    if digits.len() < DIGITS || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    Some((base, digits.parse().ok()?))
}
