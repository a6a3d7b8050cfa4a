//! Reading the changed pages that an incremental backup has for one file.
//!
//! `t.ibd.meta` has lines such as `page_size = 16384` and `space_id = 5`. `t.ibd.delta` is made of groups,
//! each an index page and the pages that it lists:
//!
//! ```text
//! | index | page | page | … | index | page | … |
//!
//! index page
//! 0                       4          8
//! | "xtra", or "XTRA" for | page     | page     | … | 0xFFFFFFFF, unless the page is full | zeros |
//! | the last group        | number   | number   |
//! ```

use std::path::{Path, PathBuf};

use recover_format::page::SpaceHeader;
use recover_format::{SpaceId, Stored};
use recover_storage::{Storage, read_small_file, text_lines};
use recover_tablespace::{Error, HEADERS_SIZE, Problem, Result, SourceFile};

const GROUP: &[u8] = b"xtra";
const LAST_GROUP: &[u8] = b"XTRA";
const END_OF_LIST: u32 = u32::MAX;

const LONGEST_META_FILE: u64 = 4096;
const PAGE_SIZES: std::ops::RangeInclusive<u32> = 1024..=65536;
const PAGES_PER_READ: usize = 64;

enum Layout {
    /// As drawn above, with pages of so many bytes.
    Groups { page_size: usize },
    /// A whole tablespace, copied after it was created.
    Whole,
}

/// The pages that an increment has for one file.
pub(super) struct Delta {
    pub path: PathBuf,
    pub space: SpaceId,
    layout: Layout,
}

fn unusable(path: &Path, problem: &'static str) -> Error {
    Problem::BadIncrement { path: path.to_owned(), problem }.into()
}

impl Delta {
    /// A `.delta` file, as the `.meta` file beside it describes it.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let meta = path.with_extension("meta");
        let lines = text_lines(&read_small_file(&meta, LONGEST_META_FILE)?);
        let value = |key: &str| {
            let mut pairs = lines.iter().filter_map(|line| str::from_utf8(line).ok()?.split_once('='));
            let (_, value) = pairs.find(|(found, _)| found.trim() == key)?;
            value.trim().parse::<u32>().ok()
        };
        if let Some(page_size) = value("page_size")
            && page_size.is_power_of_two()
            && PAGE_SIZES.contains(&page_size)
            && let Some(space) = value("space_id")
        {
            let layout = Layout::Groups { page_size: page_size as usize };
            return Ok(Self { path: path.to_owned(), space: SpaceId(space), layout });
        }
        Err(unusable(&meta, "it lacks page_size or space_id"))
    }

    /// A `.new` file, all of whose pages count as changed.
    pub(super) fn whole(path: PathBuf, space: SpaceId) -> Self {
        Self { path, space, layout: Layout::Whole }
    }

    pub(super) fn unusable(&self, problem: &'static str) -> Error {
        unusable(&self.path, problem)
    }

    /// Hands `visit` some pages at a time: their numbers, counted from the start of their file, and their bytes.
    pub(super) fn read(
        &self,
        storage: &Storage,
        mut visit: impl FnMut(&[u32], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let file = SourceFile::new(storage, &self.path)?;
        match self.layout {
            Layout::Groups { page_size } => self.read_groups(&file, page_size, &mut visit),
            Layout::Whole => self.read_whole(&file, &mut visit),
        }
    }

    fn read_groups(
        &self,
        file: &SourceFile,
        page_size: usize,
        visit: &mut impl FnMut(&[u32], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut offset = 0;
        loop {
            let index = file.read_to_vec(offset, page_size)?;
            offset += page_size as u64;
            let (magic, list) = index.split_at(GROUP.len());
            if magic != GROUP && magic != LAST_GROUP {
                return Err(self.unusable("it is cut short, or a list of pages in it is damaged"));
            }
            let numbers = list.chunks_exact(size_of::<u32>()).map(u32::load);
            let numbers: Vec<_> = numbers.take_while(|number| *number != END_OF_LIST).collect();
            for numbers in numbers.chunks(PAGES_PER_READ) {
                let pages = file.read_to_vec(offset, numbers.len() * page_size)?;
                visit(numbers, &pages)?;
                offset += pages.len() as u64;
            }
            if offset > file.length() {
                return Err(self.unusable("it is cut short"));
            }
            if magic == LAST_GROUP {
                return Ok(());
            }
        }
    }

    fn read_whole(
        &self,
        file: &SourceFile,
        visit: &mut impl FnMut(&[u32], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let flags = SpaceHeader(&file.read_to_vec(0, HEADERS_SIZE)?).flags();
        let page_size = flags.map_err(|_| self.unusable("its flags are invalid"))?.physical_size();
        let count = u32::try_from(file.length() / page_size as u64).unwrap_or(u32::MAX);
        for first in (0..count).step_by(PAGES_PER_READ) {
            let numbers: Vec<_> = (first..count).take(PAGES_PER_READ).collect();
            visit(
                &numbers,
                &file.read_to_vec(u64::from(first) * page_size as u64, numbers.len() * page_size)?,
            )?;
        }
        Ok(())
    }
}
