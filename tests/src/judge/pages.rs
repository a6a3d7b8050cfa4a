//! Comparing the allocated pages of two directories' `.ibd` files, byte for byte.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::files::list_files;

const SPACE_ID: usize = 38;
const SPACE_SIZE: usize = 46;
const FREE_LIMIT: usize = 50;
const FLAGS: usize = 54;
const DESCRIPTORS: usize = 150;
const DESCRIPTOR_BITMAP: usize = 24;

/// Fails at the first file that differs. `ours` may lack the tablespaces for which `deleted` holds.
pub fn compare(ours: &Path, expected: &Path, deleted: impl Fn(u32) -> Result<bool>) -> Result<()> {
    let (our_names, expected_names) = (tablespace_files(ours)?, tablespace_files(expected)?);
    ensure!(!expected_names.is_empty(), "{} has no .ibd file", expected.display());
    let surplus: Vec<_> = our_names.difference(&expected_names).collect();
    ensure!(surplus.is_empty(), "only we have {surplus:?}");
    for name in &expected_names {
        let theirs = Tablespace(fs::read(expected.join(name))?);
        if our_names.contains(name) {
            theirs.compare(&fs::read(ours.join(name))?).with_context(|| format!("in {}", name.display()))?;
        } else {
            ensure!(deleted(theirs.word(SPACE_ID)? as u32)?, "we lack {}", name.display());
        }
    }
    Ok(())
}

/// The allocated pages of one file, with their numbers.
pub(crate) fn allocated(path: &Path) -> Result<Vec<(usize, Vec<u8>)>> {
    let file = Tablespace(fs::read(path)?);
    let (_, size) = file.page_sizes()?;
    let page = |number| Some((number, file.0.get(number * size..(number + 1) * size)?.to_vec()));
    Ok(file.allocated_pages()?.into_iter().filter_map(page).collect())
}

fn tablespace_files(datadir: &Path) -> Result<BTreeSet<PathBuf>> {
    Ok(list_files(datadir)?
        .into_iter()
        .filter(|name| name.extension().is_some_and(|it| it == "ibd"))
        .collect())
}

struct Tablespace(Vec<u8>);

impl Tablespace {
    fn compare(&self, ours: &[u8]) -> Result<()> {
        let (_, size) = self.page_sizes()?;
        let length = self.word(SPACE_SIZE)? * size;
        ensure!(ours.len() >= length, "our file has {} bytes, but page 0 calls for {length}", ours.len());
        let mut differing = Vec::new();
        for number in self.allocated_pages()? {
            let range = number * size..(number + 1) * size;
            let theirs =
                self.0.get(range.clone()).with_context(|| format!("the reference lacks page {number}"))?;
            // Compressors differ, so of such a page only its number, its links and its LSN can be compared.
            let compared = if self.is_page_compressed()? && number > 0 { 4..24 } else { 0..size };
            if ours[range.clone()][compared.clone()] != theirs[compared] {
                differing.push((number, &ours[range], theirs));
            }
        }
        let Some(&(number, ours, theirs)) = differing.first() else { return Ok(()) };
        let offsets: Vec<_> = (0..size).filter(|&offset| ours[offset] != theirs[offset]).collect();
        let window = offsets[0]..size.min(offsets[0] + 16);
        bail!(
            "{} pages differ, first page {number} (type {:02x?}) in {} bytes, at offsets {:?}\n\
             ours:     {:02x?}\nexpected: {:02x?}",
            differing.len(),
            &theirs[24..26],
            offsets.len(),
            &offsets[..offsets.len().min(24)],
            &ours[window.clone()],
            &theirs[window]
        )
    }

    fn allocated_pages(&self) -> Result<Vec<usize>> {
        let (logical, physical) = self.page_sizes()?;
        let extent = ((1 << 20) / logical).max(64);
        let mut allocated = Vec::new();
        for number in 0..self.word(SPACE_SIZE)?.min(self.word(FREE_LIMIT)?) {
            // Every `physical`th page describes the pages up to the next such page.
            let (descriptor_page, within) = (number - number % physical, number % physical);
            let descriptor = DESCRIPTORS + within / extent * (DESCRIPTOR_BITMAP + extent / 4);
            let at = descriptor_page * physical + descriptor + DESCRIPTOR_BITMAP + within % extent / 4;
            if self.0.get(at).context("a descriptor page is missing")? >> (number % 4 * 2) & 1 == 0 {
                allocated.push(number);
            }
        }
        ensure!(allocated.first() == Some(&0), "the reference has no valid page 0");
        Ok(allocated)
    }

    fn is_page_compressed(&self) -> Result<bool> {
        let flags = self.word(FLAGS)?;
        Ok(if flags & 16 == 0 { flags & 1 << 16 != 0 } else { flags >> 5 != 0 })
    }

    /// The size of a page in memory and in the file.
    fn page_sizes(&self) -> Result<(usize, usize)> {
        let flags = self.word(FLAGS)?;
        let size = |shift: usize, otherwise| if shift & 15 == 0 { otherwise } else { 512 << (shift & 15) };
        let full_crc32 = flags & 16 != 0;
        let logical = size(if full_crc32 { flags } else { flags >> 6 }, 16384);
        Ok((logical, if full_crc32 { logical } else { size(flags >> 1, logical) }))
    }

    fn word(&self, offset: usize) -> Result<usize> {
        let bytes =
            self.0.get(offset..).and_then(<[u8]>::first_chunk).context("the reference file is empty")?;
        Ok(u32::from_be_bytes(*bytes) as usize)
    }
}
