//! The key file of `file_key_management`: lines of `id;hex`, perhaps encrypted as `openssl enc` does it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockModeDecrypt, KeyIvInit};
use recover_storage::{FileError, read_small_file, text_lines};
use sha1::{Digest, Sha1};

const LONGEST_FILE: u64 = 1 << 20;
const LONGEST_SECRET: u64 = 256;

#[derive(Debug, thiserror::Error)]
pub enum KeyFileError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("the key file {} is encrypted. Give its secret with --file-key-management-filekey", .0.display())]
    NoSecret(PathBuf),
    #[error("the key file {} cannot be decrypted with that secret. Check --file-key-management-filekey", .0.display())]
    WrongSecret(PathBuf),
    #[error("line {line} of the key file {}: {problem}. Each line must be ID;HEX", path.display())]
    Syntax { path: PathBuf, line: usize, problem: &'static str },
}

pub(crate) fn read(path: &Path, secret: Option<&[u8]>) -> Result<BTreeMap<u32, Vec<u8>>, KeyFileError> {
    let bytes = read_small_file(path, LONGEST_FILE)?;
    let Some(encrypted) = bytes.strip_prefix(b"Salted__") else {
        return parse(&bytes).map_err(|(line, problem)| KeyFileError::Syntax {
            path: path.to_owned(),
            line,
            problem,
        });
    };
    let secret =
        secret.filter(|secret| !secret.is_empty()).ok_or_else(|| KeyFileError::NoSecret(path.to_owned()))?;
    let mut secret = match secret.strip_prefix(b"FILE:") {
        Some(name) => read_small_file(OsStr::from_bytes(name).as_ref(), LONGEST_SECRET + 2)?,
        None => secret.to_vec(),
    };
    while secret.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
    let open = |secret: &[u8]| decrypt(encrypted, secret).and_then(|text| parse(&text).ok());
    // An editor may have added a byte-order mark after the file was encrypted, or before.
    let keys = open(&secret).or_else(|| open(text_lines(&secret).first()?));
    keys.ok_or_else(|| KeyFileError::WrongSecret(path.to_owned()))
}

fn decrypt(encrypted: &[u8], secret: &[u8]) -> Option<Vec<u8>> {
    let (salt, body) = encrypted.split_at_checked(8)?;
    let mut material = Vec::new();
    while material.len() < 48 {
        let previous = &material[material.len().saturating_sub(20)..];
        let digest = Sha1::new().chain_update(previous).chain_update(secret).chain_update(salt).finalize();
        material.extend_from_slice(&digest);
    }
    let decryptor =
        cbc::Decryptor::<aes::Aes256>::new_from_slices(&material[..32], &material[32..48]).ok()?;
    decryptor.decrypt_padded::<Pkcs7>(&mut body.to_vec()).ok().map(<[u8]>::to_vec)
}

/// Fails with the number of a line, and never with its text.
fn parse(text: &[u8]) -> Result<BTreeMap<u32, Vec<u8>>, (usize, &'static str)> {
    let mut keys = BTreeMap::new();
    for (line, number) in text_lines(text).iter().map(|line| line.trim_ascii()).zip(1..) {
        if line.is_empty() || line.starts_with(b"#") {
            continue;
        }
        let (id, key) = parse_line(line).map_err(|problem| (number, problem))?;
        if keys.insert(id, key.clone()).is_some_and(|earlier| earlier != key) {
            return Err((number, "an earlier line gives another key for this id"));
        }
    }
    if keys.is_empty() { Err((1, "the file has no key")) } else { Ok(keys) }
}

fn parse_line(line: &[u8]) -> Result<(u32, Vec<u8>), &'static str> {
    let (id, rest) = line.split_at(line.iter().position(|byte| *byte == b';').ok_or("it has no semicolon")?);
    let id = str::from_utf8(id.trim_ascii()).ok().and_then(|id| id.parse().ok()).filter(|id| *id > 0);
    let digits: Vec<_> =
        rest[1..].trim_ascii().iter().map_while(|byte| char::from(*byte).to_digit(16)).collect();
    if !matches!(digits.len(), 32 | 48 | 64) {
        return Err("a key must have 32, 48 or 64 hexadecimal digits");
    }
    Ok((
        id.ok_or("the id is not a number from 1 to 4294967295")?,
        digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "000102030405060708090a0b0c0d0E0F";

    #[test]
    fn marks_line_ends_and_comments_do_not_matter() {
        let expected = BTreeMap::from([(1, (0..16).collect()), (7, (0..16).chain(0..16).collect())]);
        let text = format!("\u{feff}# keys\r\n\r\n 1;{KEY} # first\r\n7;{KEY}{KEY}");
        assert_eq!(parse(text.as_bytes()), Ok(expected.clone()));
        assert_eq!(parse(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), Ok(expected));
    }

    #[test]
    fn a_bad_line_is_named() {
        for bad in [KEY, "0;000102030405060708090a0b0c0d0e0f", "2;0001", "1;ff0102030405060708090a0b0c0d0e0f"]
        {
            assert_eq!(
                parse(format!("1;{KEY}\n\n{bad}\n").as_bytes()).map_err(|(line, _)| line),
                Err(3),
                "{bad}"
            );
        }
    }
}
