//! The journal's format, and copying pages out of it.
//!
//! | Offset | Content |
//! |---|---|
//! | 0 | magic (16), version (4), manifest offset (8), length (8) and CRC (4) |
//! | 65536 | slots of one page size each, holding pages as they are to be stored |
//! | after them | the [`Manifest`], as JSON |

use std::ops::Range;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use recover_format::Reader;
use recover_format::checksum::{crc, crc_append, is_zero};
use recover_storage::WritableFile;
use serde::{Deserialize, Serialize};

use crate::source::SourceFile;
use crate::{Problem, Result};

/// Replacements have this name, a dot and a number.
pub(crate) const JOURNAL_NAME: &str = "recover.journal";
pub(crate) const JOURNAL_HEADER_SIZE: u64 = 65536;
const MAGIC: &[u8; 16] = b"recover journal\n";
const VERSION: u32 = 1;
/// The most that one [`Run`] holds.
pub(super) const RUN_BYTES: u64 = 1 << 20;
/// How many runs one thread copies at a time.
const RUNS_PER_TASK: usize = 32;
/// The unit in which file systems leave holes.
const BLOCK: usize = 4096;

/// Everything to be done to the directory. Paths are relative to it, unless they lie outside.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub slot_size: u64,
    /// Files that lose their name, and the name that they get, if any.
    pub moves: Vec<(PathBuf, Option<PathBuf>)>,
    /// By their final names.
    pub data_files: Vec<DataFile>,
    pub small_files: Vec<(PathBuf, Vec<u8>)>,
    /// To be removed if nothing is left in them.
    pub emptied_folders: Vec<PathBuf>,
    pub clean_log: Option<recover_log::CleanLog>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct DataFile {
    pub path: PathBuf,
    pub length: u64,
    pub page_size: u64,
    /// Whether the zeros at the end of a page become a hole.
    pub is_sparse: bool,
    pub runs: Vec<Run>,
    /// Takes the file's place before `runs` are written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replacement: Option<ReplacementFile>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct ReplacementFile {
    pub path: PathBuf,
    /// Its changed pages. Their slots mean nothing.
    pub runs: Vec<Run>,
}

/// Pages that are consecutive both in their file and in the journal: the first page, counted from the
/// start of the file; the first slot; how many; and the CRC of their CRCs.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Run(pub u32, pub u32, pub u32, pub u32);

pub(super) fn add_page_crc(run_crc: u32, page_crc: u32) -> u32 {
    crc_append(run_crc, &page_crc.to_be_bytes())
}

fn unusable(journal: &WritableFile, problem: impl ToString) -> Problem {
    Problem::BadJournal { path: journal.path().to_owned(), problem: problem.to_string() }
}

impl Manifest {
    /// Completes the journal, whose slots end at `offset`, and makes it durable.
    pub(super) fn write(&self, journal: &WritableFile, offset: u64) -> Result<()> {
        let text = serde_json::to_vec(self).map_err(|error| unusable(journal, error))?;
        let (length, sum) = ((text.len() as u64).to_be_bytes(), crc(&text).to_be_bytes());
        journal.write(offset, &text)?;
        journal
            .write(0, &[&MAGIC[..], &VERSION.to_be_bytes(), &offset.to_be_bytes(), &length, &sum].concat())?;
        Ok(journal.sync()?)
    }

    /// Reads the manifest of an earlier run, and verifies every page that it refers to.
    pub(super) fn read(journal: &WritableFile) -> Result<Self> {
        let damaged = || unusable(journal, "it is damaged");
        let (size, mut header) = (journal.length()?, [0; 40]);
        if size < JOURNAL_HEADER_SIZE {
            return Err(damaged().into());
        }
        journal.read(0, &mut header)?;
        let mut fields = Reader::new(header.strip_prefix(MAGIC).ok_or_else(damaged)?);
        let mut read = || Ok((fields.fixed()?, fields.fixed()?, fields.fixed()?, fields.fixed()?));
        let (version, offset, length, sum): (u32, u64, u64, u32) =
            read().map_err(|_: recover_format::Malformed| damaged())?;
        if version != VERSION {
            return Err(unusable(
                journal,
                format!("it has version {version}; use the release that wrote it"),
            )
            .into());
        }
        if offset.checked_add(length) != Some(size) {
            return Err(damaged().into());
        }
        // Checked piecewise first, so that a damaged length allocates nothing.
        let (mut buffer, mut found) = (vec![0; RUN_BYTES as usize], 0);
        for start in (offset..size).step_by(buffer.len()) {
            let piece = &mut buffer[..(size - start).min(RUN_BYTES) as usize];
            journal.read(start, piece)?;
            found = crc_append(found, piece);
        }
        if found != sum {
            return Err(damaged().into());
        }
        let mut text = vec![0; length as usize];
        journal.read(offset, &mut text)?;
        let manifest: Self = serde_json::from_slice(&text).map_err(|error| unusable(journal, error))?;
        for file in &manifest.data_files {
            for run in &file.runs {
                if !manifest.is_sane(file, *run)
                    || !file.matches(*run, manifest.read_run(journal, file, *run, &mut buffer)?)
                {
                    return Err(damaged().into());
                }
            }
        }
        Ok(manifest)
    }

    fn is_sane(&self, file: &DataFile, run: Run) -> bool {
        (1024..=self.slot_size).contains(&file.page_size)
            && u64::from(run.2).saturating_mul(self.slot_size) <= RUN_BYTES
            && run.2 > 0
    }

    /// Verifies the replacements of an earlier run, whether or not they have taken their places.
    pub(super) fn check_replacements(&self, journal: &WritableFile, datadir: &Path) -> Result<()> {
        for file in &self.data_files {
            let Some(ReplacementFile { path, runs }) = &file.replacement else { continue };
            let damaged =
                || unusable(journal, format_args!("its part {} is missing or damaged", path.display()));
            let found =
                [path, &file.path].map(|path| datadir.join(path)).into_iter().find(|path| path.is_file());
            let source = SourceFile::new(&found.ok_or_else(damaged)?)?;
            let mut is_whole = source.length == file.length && !runs.is_empty();
            for run in runs {
                let Range { start, end } = if self.is_sane(file, *run) { file.extent(*run) } else { 0..0 };
                is_whole = is_whole
                    && start < end
                    && file.matches(*run, &source.read_to_vec(start, (end - start) as usize)?);
            }
            if !is_whole {
                return Err(damaged().into());
            }
        }
        Ok(())
    }

    /// The pages of a run, one right after the other.
    fn read_run<'a>(
        &self,
        journal: &WritableFile,
        file: &DataFile,
        run: Run,
        buffer: &'a mut [u8],
    ) -> Result<&'a [u8]> {
        let (count, slot_size, page_size) =
            (run.2 as usize, self.slot_size as usize, file.page_size as usize);
        journal.read(
            JOURNAL_HEADER_SIZE + u64::from(run.1) * self.slot_size,
            &mut buffer[..count * slot_size],
        )?;
        for index in (1..count).filter(|_| page_size < slot_size) {
            buffer.copy_within(index * slot_size..index * slot_size + page_size, index * page_size);
        }
        Ok(&buffer[..count * page_size])
    }

    /// Writes the changed pages of `file` to `target`. `progress` gets counts of bytes written.
    pub(super) fn copy_pages(
        &self,
        journal: &WritableFile,
        file: &DataFile,
        target: &WritableFile,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<()> {
        file.runs.par_chunks(RUNS_PER_TASK).try_for_each(|runs| {
            self.copy_runs(journal, file, runs, target)?;
            progress(file.bytes_of(runs));
            Ok(())
        })
    }

    /// Writes `runs`, and starts them on their way to the device.
    fn copy_runs(
        &self,
        journal: &WritableFile,
        file: &DataFile,
        runs: &[Run],
        target: &WritableFile,
    ) -> Result<()> {
        let longest = runs.iter().map(|run| u64::from(run.2)).max().unwrap_or(0);
        let mut buffer = vec![0; (longest * self.slot_size) as usize];
        for run in runs {
            let (offset, pages) = (file.extent(*run).start, self.read_run(journal, file, *run, &mut buffer)?);
            if !file.is_sparse {
                target
                    .write(offset, &pages[..pages.len().min(file.length.saturating_sub(offset) as usize)])?;
                continue;
            }
            for (page, offset) in
                pages.chunks(file.page_size as usize).zip((offset..).step_by(file.page_size as usize))
            {
                let used = page.len()
                    - page.rchunks(BLOCK).take_while(|block| is_zero(block)).map(<[u8]>::len).sum::<usize>();
                target.write(offset, &page[..used])?;
                if used < page.len() {
                    target.erase(offset + used as u64, (page.len() - used) as u64)?;
                }
            }
        }
        if let (Some(first), Some(last)) = (runs.first(), runs.last()) {
            let start = file.extent(*first).start;
            target.start_sync(start, file.extent(*last).end.saturating_sub(start))?;
        }
        Ok(())
    }
}

impl DataFile {
    fn matches(&self, run: Run, pages: &[u8]) -> bool {
        pages.chunks(self.page_size as usize).map(crc).fold(0, add_page_crc) == run.3
    }

    pub(super) fn bytes_of(&self, runs: &[Run]) -> u64 {
        runs.iter().map(|run| u64::from(run.2) * self.page_size).sum()
    }

    /// The bytes of the file that a run replaces.
    pub(super) fn extent(&self, Run(first, _, count, _): Run) -> Range<u64> {
        u64::from(first) * self.page_size..(u64::from(first) + u64::from(count)) * self.page_size
    }
}
