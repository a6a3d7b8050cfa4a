//! From one string of bytes to the files and keys that a parser wants.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use recover_crypto::{Keys, Mode};
use tempfile::TempDir;

/// Stands between the parts of an input. Unlike a length, it still fits when the fuzzer inserts bytes.
const SEPARATOR: &[u8] = b"\n====\n";
/// The key file of the servers that wrote the encrypted seeds.
const KEY_FILE: &[u8] = b"1;a1b2c3d4e5f60718293a4b5c6d7e8f90\n";

/// The first `N` parts of an input. Those that it lacks are empty, and the last has all the rest.
pub(crate) fn parts<const N: usize>(mut input: &[u8]) -> [&[u8]; N] {
    let mut parts = [&[][..]; N];
    for part in &mut parts[..N - 1] {
        let end = input.windows(SEPARATOR.len()).position(|bytes| bytes == SEPARATOR).unwrap_or(input.len());
        *part = &input[..end];
        input = input.get(end + SEPARATOR.len()..).unwrap_or_default();
    }
    parts[N - 1] = input;
    parts
}

/// `bytes`, cut or filled with zeros to `size`.
pub(crate) fn resized(bytes: &[u8], size: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.resize(size, 0);
    bytes
}

/// A folder for the files of one input, in memory if possible.
pub(crate) struct Folder {
    /// The folder lies inside this one, so that `..` leads to nothing of others.
    _outer: TempDir,
    pub path: PathBuf,
}

impl Folder {
    pub(crate) fn new() -> Self {
        let outer = TempDir::with_prefix_in("recover-fuzz", "/dev/shm").or_else(|_| TempDir::new());
        let outer = outer.expect("a temporary folder");
        let path = outer.path().canonicalize().expect("a temporary folder").join("input");
        fs::create_dir(&path).expect("a temporary folder");
        Self { _outer: outer, path }
    }

    pub(crate) fn write(&self, name: impl AsRef<Path>, bytes: &[u8]) -> PathBuf {
        let path = self.path.join(name);
        fs::write(&path, bytes).expect("room for a temporary file");
        path
    }

    /// Writes a text that names other files, so that it can name only those here: `@` becomes this folder
    /// and a slash, and no other slash remains.
    pub(crate) fn write_confined(&self, name: &str, text: &[u8]) -> PathBuf {
        let mut confined = Vec::new();
        for byte in text {
            match byte {
                b'@' => confined.extend(self.path.join("").as_os_str().as_bytes()),
                b'/' => confined.push(b'_'),
                other => confined.push(*other),
            }
        }
        self.write(name, &confined)
    }

    /// New for each input, because keys remember what they have decrypted.
    pub(crate) fn keys(&self, mode: Option<Mode>) -> Keys {
        Keys::load(&self.write("keys", KEY_FILE), None, mode).expect("a valid key file")
    }
}
