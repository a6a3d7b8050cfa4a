//! The journal: the staging file, completed with a header and the manifest. Integers are big-endian.
//!
//! ```text
//! 0        40      65536                                 manifest offset
//! | header | zeros | slot 0 | slot 1 | … | the last slot | the manifest, as JSON |
//!
//! header
//! 0                     16        20                28                36             40
//! | "recover journal\n" | version | manifest offset | manifest length | manifest CRC |
//! ```
//!
//! A slot has the full page size, and holds a page as it is to be stored. Only the [`Manifest`] says which
//! page that is, and it has a CRC for each run of them.

use std::path::Path;

use recover_format::checksum::{crc, crc_append};
use recover_format::{Malformed, Reader, ensure};
use recover_storage::{Storage, WritableFile};
use recover_tablespace::SourceFile;

use super::error::{Error, Result};
use super::manifest::{DataFile, Manifest, RUN_BYTES, ReplacementFile, Run};
use super::runs::Slots;
use crate::staging::FIRST_SLOT;

const MAGIC: &[u8; 16] = b"recover journal\n";
const VERSION: u32 = 1;
const HEADER_SIZE: usize = 40;
/// That of `KEY_BLOCK_SIZE=1`.
const SMALLEST_PAGE: u64 = 1024;

struct Header {
    version: u32,
    manifest_offset: u64,
    manifest_length: u64,
    manifest_crc: u32,
}

impl Header {
    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut fields = Reader::new(bytes);
        ensure(fields.bytes(MAGIC.len())? == MAGIC, "it is no journal")?;
        Ok(Self {
            version: fields.fixed()?,
            manifest_offset: fields.fixed()?,
            manifest_length: fields.fixed()?,
            manifest_crc: fields.fixed()?,
        })
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(self.version.to_be_bytes());
        bytes.extend(self.manifest_offset.to_be_bytes());
        bytes.extend(self.manifest_length.to_be_bytes());
        bytes.extend(self.manifest_crc.to_be_bytes());
        bytes
    }
}

/// Completes a journal whose slots end at `offset`, and makes it durable.
pub(super) fn write_manifest(journal: &WritableFile, offset: u64, manifest: &Manifest) -> Result<()> {
    let text = serde_json::to_vec(manifest).map_err(|error| Error::bad_journal(journal.path(), error))?;
    let header = Header {
        version: VERSION,
        manifest_offset: offset,
        manifest_length: text.len() as u64,
        manifest_crc: crc(&text),
    };
    journal.write(offset, &text)?;
    journal.write(0, &header.to_bytes())?;
    Ok(journal.sync()?)
}

fn damaged(journal: &WritableFile) -> Error {
    Error::bad_journal(journal.path(), "it is damaged")
}

/// Reads the manifest of an earlier run, and verifies every page that it refers to.
pub(super) fn read_manifest(journal: &WritableFile) -> Result<Manifest> {
    let header = read_header(journal)?;
    let end = header.manifest_offset + header.manifest_length;
    // Checked piecewise first, so that a damaged length allocates nothing.
    let mut buffer = vec![0; RUN_BYTES as usize];
    let mut found_crc = 0;
    for start in (header.manifest_offset..end).step_by(buffer.len()) {
        let piece = &mut buffer[..(end - start).min(RUN_BYTES) as usize];
        journal.read(start, piece)?;
        found_crc = crc_append(found_crc, piece);
    }
    if found_crc != header.manifest_crc {
        return Err(damaged(journal));
    }
    let mut text = vec![0; header.manifest_length as usize];
    journal.read(header.manifest_offset, &mut text)?;
    let manifest: Manifest =
        serde_json::from_slice(&text).map_err(|error| Error::bad_journal(journal.path(), error))?;
    let slots = Slots { file: journal, size: manifest.slot_size };
    for file in &manifest.data_files {
        for run in &file.runs {
            if !is_sane(&manifest, file, *run) || !file.matches(*run, slots.read(file, *run, &mut buffer)?) {
                return Err(damaged(journal));
            }
        }
    }
    Ok(manifest)
}

/// The header, if it has our version and its manifest ends where the file does.
fn read_header(journal: &WritableFile) -> Result<Header> {
    let length = journal.length()?;
    if length < FIRST_SLOT {
        return Err(damaged(journal));
    }
    let mut bytes = [0; HEADER_SIZE];
    journal.read(0, &mut bytes)?;
    let header = Header::parse(&bytes).map_err(|_| damaged(journal))?;
    if header.version != VERSION {
        let problem = format!("it has version {}; use the release that wrote it", header.version);
        return Err(Error::bad_journal(journal.path(), problem));
    }
    if header.manifest_offset.checked_add(header.manifest_length) != Some(length) {
        return Err(damaged(journal));
    }
    Ok(header)
}

/// Whether a run is one that we could have written, so that it fits the buffers.
fn is_sane(manifest: &Manifest, file: &DataFile, run: Run) -> bool {
    (SMALLEST_PAGE..=manifest.slot_size).contains(&file.page_size)
        && u64::from(run.pages).saturating_mul(manifest.slot_size) <= RUN_BYTES
        && run.pages > 0
}

/// Verifies the replacements of an earlier run, whether or not they have taken their places.
pub(super) fn check_replacements(
    storage: &Storage,
    journal: &WritableFile,
    manifest: &Manifest,
    datadir: &Path,
) -> Result<()> {
    for file in &manifest.data_files {
        let Some(ReplacementFile { path, runs }) = &file.replacement else { continue };
        let damaged = || {
            Error::bad_journal(journal.path(), format!("its part {} is missing or damaged", path.display()))
        };
        let places = [datadir.join(path), datadir.join(&file.path)];
        let found = places.iter().find(|place| place.is_file()).ok_or_else(damaged)?;
        let source = SourceFile::new(storage, found)?;
        if source.length() != file.length || runs.is_empty() {
            return Err(damaged());
        }
        for run in runs {
            if !is_sane(manifest, file, *run) {
                return Err(damaged());
            }
            let extent = file.extent(*run);
            if !file.matches(*run, &source.read_to_vec(extent.start, (extent.end - extent.start) as usize)?) {
                return Err(damaged());
            }
        }
    }
    Ok(())
}
