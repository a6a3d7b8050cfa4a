//! The key file of `file_key_management`. Each line has an id and a key of 128, 192 or 256 bits. For plugins that
//! rotate their keys a version can stand between the two, and is otherwise 1:
//!
//! ```text
//! # a comment
//! 1;000102030405060708090a0b0c0d0e0f
//! 1;2;101112131415161718191a1b1c1d1e1f
//! ```
//!
//! That text may be encrypted, as `openssl enc -aes-256-cbc -md sha1` does it:
//!
//! ```text
//! 0            8      16
//! | "Salted__" | salt | the text, padded and encrypted with AES-256 in CBC mode |
//! ```
//!
//! The key and the IV for that are the start of a chain of SHA-1 digests, each of the one before, the secret
//! and the salt (`EVP_BytesToKey`).

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockModeDecrypt, KeyIvInit};
use recover_storage::{FileError, read_small_file, text_lines};
use sha1::{Digest, Sha1};

use crate::name::KeyName;

const MAGIC: &[u8] = b"Salted__";
const SALT_SIZE: usize = 8;
const KEY_SIZE: usize = 32;
const IV_SIZE: usize = 16;
const DIGEST_SIZE: usize = 20;

const LONGEST_FILE: u64 = 1 << 20;
/// A secret of 256 bytes, and a line end.
const LONGEST_SECRET_FILE: u64 = 256 + 2;

/// Why a key file cannot be used. No message shows any of its text.
#[derive(Debug, thiserror::Error)]
pub enum KeyFileError {
    /// The file, or the one with its secret, cannot be read.
    #[error(transparent)]
    File(#[from] FileError),
    /// This file is encrypted, and no secret was given.
    #[error("the key file {} is encrypted. Give its secret with --file-key-management-filekey", .0.display())]
    NoSecret(PathBuf),
    /// The secret does not turn this file into a list of keys.
    #[error("the key file {} cannot be decrypted with that secret. Check --file-key-management-filekey", .0.display())]
    WrongSecret(PathBuf),
    /// A line of a plain file is no key.
    #[error("line {line} of the key file {}: {problem}. Each line must be ID;HEX or ID;VERSION;HEX", path.display())]
    Syntax {
        /// The key file.
        path: PathBuf,
        /// Counted from 1.
        line: usize,
        /// What is wrong with the line.
        problem: &'static str,
    },
}

#[derive(Debug, PartialEq, Eq)]
struct BadLine {
    line: usize,
    problem: &'static str,
}

/// The keys by name. A `secret` of the form `FILE:path` is read from that file.
pub(crate) fn read(path: &Path, secret: Option<&[u8]>) -> Result<BTreeMap<KeyName, Vec<u8>>, KeyFileError> {
    let bytes = read_small_file(path, LONGEST_FILE)?;
    let Some(encrypted) = bytes.strip_prefix(MAGIC) else {
        return parse(&bytes).map_err(|BadLine { line, problem }| KeyFileError::Syntax {
            path: path.to_owned(),
            line,
            problem,
        });
    };
    let secret = secret.unwrap_or_default();
    if secret.is_empty() {
        return Err(KeyFileError::NoSecret(path.to_owned()));
    }
    let mut secret = match secret.strip_prefix(b"FILE:") {
        Some(name) => read_small_file(OsStr::from_bytes(name).as_ref(), LONGEST_SECRET_FILE)?,
        None => secret.to_vec(),
    };
    while secret.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
    let open = |secret: &[u8]| parse(&decrypt(encrypted, secret)?).ok();
    // An editor may have added a byte-order mark after the file was encrypted, or before.
    let keys = open(&secret).or_else(|| open(text_lines(&secret).first()?));
    keys.ok_or_else(|| KeyFileError::WrongSecret(path.to_owned()))
}

fn decrypt(encrypted: &[u8], secret: &[u8]) -> Option<Vec<u8>> {
    let (salt, body) = encrypted.split_at_checked(SALT_SIZE)?;
    let mut chain = Vec::new();
    while chain.len() < KEY_SIZE + IV_SIZE {
        let previous = &chain[chain.len().saturating_sub(DIGEST_SIZE)..];
        let digest = Sha1::new().chain_update(previous).chain_update(secret).chain_update(salt).finalize();
        chain.extend_from_slice(&digest);
    }
    let (key, iv) = chain[..KEY_SIZE + IV_SIZE].split_at(KEY_SIZE);
    let decryptor = cbc::Decryptor::<aes::Aes256>::new_from_slices(key, iv).ok()?;
    decryptor.decrypt_padded::<Pkcs7>(&mut body.to_vec()).ok().map(<[u8]>::to_vec)
}

fn parse(text: &[u8]) -> Result<BTreeMap<KeyName, Vec<u8>>, BadLine> {
    let mut keys = BTreeMap::new();
    for (text, line) in text_lines(text).iter().map(|text| text.trim_ascii()).zip(1..) {
        if text.is_empty() || text.starts_with(b"#") {
            continue;
        }
        let (id, key) = parse_line(text).map_err(|problem| BadLine { line, problem })?;
        if keys.insert(id, key.clone()).is_some_and(|earlier| earlier != key) {
            return Err(BadLine {
                line,
                problem: "an earlier line gives another key for this id and version",
            });
        }
    }
    if keys.is_empty() { Err(BadLine { line: 1, problem: "the file has no key" }) } else { Ok(keys) }
}

/// Whatever follows the digits of the key is ignored.
fn parse_line(line: &[u8]) -> Result<(KeyName, Vec<u8>), &'static str> {
    const LONGEST_VERSION: usize = 10;
    let number = |text: &[u8]| String::from_utf8_lossy(text.trim_ascii()).parse::<u32>();
    let semicolon = line.iter().position(|byte| *byte == b';').ok_or("it has no semicolon")?;
    let mut key = line[semicolon + 1..].trim_ascii();
    let mut version = KeyName::FIRST_VERSION;
    if let Some(end) = key.iter().position(|byte| *byte == b';')
        && key[..end].trim_ascii().len() <= LONGEST_VERSION
    {
        let Ok(given @ 1..) = number(&key[..end]) else {
            return Err("the version is not a number from 1 to 4294967295");
        };
        version = given;
        key = key[end + 1..].trim_ascii();
    }
    let digits: Vec<_> = key.iter().map_while(|byte| char::from(*byte).to_digit(16)).collect();
    if !matches!(digits.len(), 32 | 48 | 64) {
        return Err("a key must have 32, 48 or 64 hexadecimal digits");
    }
    let Ok(id @ 1..) = number(&line[..semicolon]) else {
        return Err("the id is not a number from 1 to 4294967295");
    };
    Ok((KeyName { id, version }, digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "000102030405060708090a0b0c0d0E0F";

    #[test]
    fn marks_line_ends_and_comments_do_not_matter() {
        let expected = BTreeMap::from([
            (KeyName::first(1), (0..16).collect()),
            (KeyName { id: 7, version: 12 }, (0..16).chain(0..16).collect()),
        ]);
        let text = format!("\u{feff}# keys\r\n\r\n 1;{KEY}; first\r\n7; 12 ;{KEY}{KEY}");
        assert_eq!(parse(text.as_bytes()), Ok(expected.clone()));
        assert_eq!(parse(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), Ok(expected));
    }

    #[test]
    fn a_bad_line_is_named() {
        for bad in [
            KEY,
            "0;000102030405060708090a0b0c0d0e0f",
            "2;0001",
            "2;0;000102030405060708090a0b0c0d0e0f",
            "1;ff0102030405060708090a0b0c0d0e0f",
        ] {
            assert_eq!(
                parse(format!("1;{KEY}\n\n{bad}\n").as_bytes()).map_err(|bad| bad.line),
                Err(3),
                "{bad}"
            );
        }
    }
}
