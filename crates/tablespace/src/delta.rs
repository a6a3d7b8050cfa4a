//! Reading the changed pages that an incremental backup has for one file.
//!
//! A delta is groups of one index page and the pages that it lists. The index page starts with `xtra`, or
//! `XTRA` in the last group, and goes on with page numbers up to 0xFFFFFFFF.

use std::path::{Path, PathBuf};

use recover_format::{SpaceId, Stored};
use recover_storage::{read_small_file, text_lines};

use crate::source::SourceFile;
use crate::{Error, Problem, Result};

const PAGES_PER_READ: usize = 64;

/// The pages that an increment has for one file.
pub(crate) struct Delta {
    pub path: PathBuf,
    pub space: SpaceId,
    /// `None` if this is a whole tablespace, copied after it was created.
    pub page_size: Option<usize>,
}

pub(crate) fn damaged(path: &Path, problem: &'static str) -> Error {
    Problem::BadIncrement { path: path.to_owned(), problem }.into()
}

impl Delta {
    pub(crate) fn new(path: &Path) -> Result<Self> {
        let meta = path.with_extension("meta");
        let lines = text_lines(&read_small_file(&meta, 4096)?);
        let value = |key: &str| {
            let mut pairs = lines.iter().filter_map(|line| str::from_utf8(line).ok()?.split_once('='));
            pairs.find(|(found, _)| found.trim() == key)?.1.trim().parse::<u32>().ok()
        };
        let page_size =
            value("page_size").filter(|size| size.is_power_of_two() && (1024..=65536).contains(size));
        let (page_size, space) = page_size
            .zip(value("space_id"))
            .ok_or_else(|| damaged(&meta, "it lacks page_size or space_id"))?;
        Ok(Self { path: path.to_owned(), space: SpaceId(space), page_size: Some(page_size as usize) })
    }

    /// Hands the pages to `visit`, some at a time. Their numbers count from the start of their file.
    pub(crate) fn read(&self, mut visit: impl FnMut(&[u32], &[u8]) -> Result<()>) -> Result<()> {
        let file = SourceFile::new(&self.path)?;
        let mut read_pages = |numbers: &[u32], mut offset: u64, size: usize| {
            for numbers in numbers.chunks(PAGES_PER_READ) {
                visit(numbers, &file.read_to_vec(offset, numbers.len() * size)?)?;
                offset += (numbers.len() * size) as u64;
            }
            if offset <= file.length { Ok(offset) } else { Err(damaged(&self.path, "it is cut short")) }
        };
        let Some(size) = self.page_size else {
            let first_page = file.read_to_vec(0, 64)?;
            let size = recover_format::page::SpaceHeader(&first_page)
                .flags()
                .map_err(|_| damaged(&self.path, "its flags are invalid"))?
                .physical_size();
            let count = u32::try_from(file.length / size as u64).unwrap_or(u32::MAX);
            return (0..count).step_by(PAGES_PER_READ).try_for_each(|first| {
                read_pages(
                    &(first..count).take(PAGES_PER_READ).collect::<Vec<_>>(),
                    u64::from(first) * size as u64,
                    size,
                )
                .map(drop)
            });
        };
        let mut offset = 0;
        loop {
            let index = file.read_to_vec(offset, size)?;
            if !matches!(&index[..4], b"xtra" | b"XTRA") {
                return Err(damaged(&self.path, "it is cut short, or a list of pages in it is damaged"));
            }
            let numbers: Vec<_> =
                index[4..].chunks_exact(4).map(u32::load).take_while(|number| *number != u32::MAX).collect();
            offset = read_pages(&numbers, offset + size as u64, size)?;
            if index[0] == b'X' {
                return Ok(());
            }
        }
    }
}
