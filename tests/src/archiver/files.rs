//! Reading and forging the files of an unencrypted archive.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::log_file::HEADER_SIZE;

/// The side file with the times.
pub const TIMES: &str = "recover-times.jsonl";

/// An archive, read without any code of the product.
pub struct Archive {
    folder: PathBuf,
    /// The log files in order, each with the LSNs that it has room for.
    parts: Vec<(Range<u64>, PathBuf)>,
}

impl Archive {
    /// Lists the log files in `folder`.
    pub fn open(folder: &Path) -> Result<Self> {
        let mut parts = Vec::new();
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if let Some(digits) = name.strip_prefix("ib_").and_then(|rest| rest.strip_suffix(".log")) {
                let first = u64::from_str_radix(digits, 16)?;
                parts.push((first..first + entry.metadata()?.len() - HEADER_SIZE, entry.path()));
            }
        }
        parts.sort_by_key(|(lsns, _)| lsns.start);
        Ok(Self { folder: folder.to_owned(), parts })
    }

    /// Where its log starts.
    pub fn first_lsn(&self) -> Result<u64> {
        Ok(self.parts.first().context("the archive is empty")?.0.start)
    }

    /// Zeros where it has no file.
    pub fn read(&self, wanted: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (wanted.end - wanted.start) as usize];
        for (lsns, path) in &self.parts {
            let (start, end) = (wanted.start.max(lsns.start), wanted.end.min(lsns.end));
            if start < end {
                let target = &mut bytes[(start - wanted.start) as usize..(end - wanted.start) as usize];
                File::open(path)?.read_exact_at(target, HEADER_SIZE + start - lsns.start)?;
            }
        }
        Ok(bytes)
    }

    /// Within one file.
    pub fn overwrite(&self, lsn: u64, bytes: &[u8]) -> Result<()> {
        let (lsns, path) = self.parts.iter().find(|(lsns, _)| lsns.contains(&lsn)).context("no such LSN")?;
        Ok(File::options().write(true).open(path)?.write_all_at(bytes, HEADER_SIZE + lsn - lsns.start)?)
    }

    /// The LSNs that its times name.
    pub fn timed_lsns(&self) -> Result<Vec<u64>> {
        let text = fs::read_to_string(self.folder.join(TIMES))?;
        let lsn = |line| serde_json::from_str::<serde_json::Value>(line)?["lsn"].as_u64().context("no LSN");
        text.split_inclusive('\n').skip(1).filter(|line| line.ends_with('\n')).map(lsn).collect()
    }
}
