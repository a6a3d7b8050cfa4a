//! Recognising a backup that is still compressed or streamed.

use std::io::Read;
use std::path::{Path, PathBuf};

use recover_storage::list_folder;

use crate::Options;
use crate::error::{Error, Result};

const STREAM_MAGIC: &[u8] = b"XBSTCK01";
/// How files start that a stream is commonly piped through, with the command that undoes that.
const COMPRESSORS: [(&[u8], &str); 5] = [
    (b"\x1f\x8b", "gzip -dc"),
    (b"\x28\xb5\x2f\xfd", "zstd -dc"),
    (b"\xfd7zXZ", "xz -dc"),
    (b"BZh", "bzip2 -dc"),
    (b"\x04\x22\x4d\x18", "lz4 -dc"),
];

pub(crate) fn refuse_packed(options: &Options) -> Result<()> {
    for path in [&options.datadir].into_iter().chain(&options.incremental_dirs) {
        if let Some((form, command)) = how_to_unpack(path) {
            return Err(Error::Packed { path: path.clone(), form, command });
        }
    }
    Ok(())
}

fn how_to_unpack(path: &Path) -> Option<(&'static str, String)> {
    if path.is_file() {
        return unpack_stream(path);
    }
    // What cannot be listed gets its own refusal later.
    let files = list_folder(path);
    let is_backup = files.iter().any(|file| file.to_string_lossy().contains("backup_checkpoints"));
    if is_backup {
        let in_schemas = files.iter().flat_map(|folder| list_folder(folder));
        let is_packed =
            |file: &PathBuf| file.extension() == Some("qp".as_ref()) && !file.with_extension("").exists();
        let command = format!("mariadb-backup --decompress --remove-original --target-dir {}", quoted(path));
        let has_packed = files.iter().cloned().chain(in_schemas).any(|file| is_packed(&file));
        if !has_packed {
            return None;
        }
        return Some(("a compressed backup, whose .qp files need the program qpress", command));
    }
    let has_log = files
        .iter()
        .any(|file| file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"ib")));
    if has_log || files.iter().any(|file| file.is_dir() && !file.ends_with("lost+found")) {
        return None;
    }
    files.iter().find_map(|file| unpack_stream(file))
}

fn unpack_stream(path: &Path) -> Option<(&'static str, String)> {
    let mut start = Vec::new();
    std::fs::File::open(path).ok().filter(|_| path.is_file())?.take(8).read_to_end(&mut start).ok()?;
    let file = quoted(path);
    let folder = quoted(&path.with_added_extension("unpacked"));
    if start == STREAM_MAGIC {
        return Some(("a streamed backup", format!("mkdir {folder} && mbstream -x -C {folder} < {file}")));
    }
    let (_, undo) = COMPRESSORS.iter().find(|(magic, _)| start.starts_with(magic))?;
    let command = format!("mkdir {folder} && {undo} {file} | mbstream -x -C {folder}");
    Some(("compressed, and may be a streamed backup", command))
}

/// As a shell takes it.
fn quoted(path: &Path) -> String {
    let text = path.display().to_string();
    let is_plain = text.chars().all(|character| character.is_alphanumeric() || "/._-".contains(character));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
