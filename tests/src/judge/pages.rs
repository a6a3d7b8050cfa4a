//! Comparing the allocated pages of two directories' tablespaces, byte for byte.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::files::list_files;
use crate::server::Setup;

const LSN: usize = 16;
const SHUTDOWN_LSN: usize = 26;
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
            let (ours, length) = (fs::read(ours.join(name))?, theirs.length()?);
            let place = || format!("in {}", name.display());
            ensure!(
                ours.len() >= length,
                "{}: we have {} bytes, but page 0 calls for {length}",
                place(),
                ours.len()
            );
            theirs.compare(&ours, |_, _, _| false).with_context(place)?;
        } else {
            ensure!(deleted(theirs.word(SPACE_ID)? as u32)?, "we lack {}", name.display());
        }
    }
    Ok(())
}

/// The same for the system tablespace and the undo tablespaces, but for the doublewrite buffer. `is_excused`
/// gets the LSNs of our page and of the expected one.
pub fn compare_system(
    setup: &Setup,
    ours: &Path,
    expected: &Path,
    is_excused: impl Fn(u64, u64) -> bool,
) -> Result<()> {
    let (our_spaces, expected_spaces) = (system_files(setup, ours)?, system_files(setup, expected)?);
    ensure!(
        our_spaces.len() == expected_spaces.len(),
        "we have {our_spaces:?}, the server {expected_spaces:?}"
    );
    for (our_files, files) in our_spaces.iter().zip(&expected_spaces) {
        let theirs = Tablespace::read_start(files)?;
        let mut ours = Tablespace::read_start(our_files)?.0;
        // The server may have allocated more at start-up.
        ours.resize(ours.len().max(theirs.0.len()), 0);
        let extent = theirs.extent()?;
        if setup.is_older() && theirs.word(SPACE_ID)? == 0 {
            // Page 0 names the end of the log, and the server's has gone on. The checksum covers that.
            let size = theirs.page_sizes()?.1;
            for field in [SHUTDOWN_LSN..SHUTDOWN_LSN + 8, size - 4..size] {
                ours[field.clone()].copy_from_slice(&theirs.0[field]);
            }
        }
        let doublewrite = if theirs.word(SPACE_ID)? == 0 { extent..3 * extent } else { 0..0 };
        let lsn = |page: &[u8]| page[LSN..LSN + 8].iter().fold(0, |lsn, byte| lsn << 8 | u64::from(*byte));
        theirs
            .compare(&ours, |number, ours, theirs| {
                doublewrite.contains(&number) || is_excused(lsn(ours), lsn(theirs))
            })
            .with_context(|| format!("in {}", our_files[0].display()))?;
    }
    Ok(())
}

/// The files of the system tablespace, then that of each undo tablespace.
fn system_files(setup: &Setup, datadir: &Path) -> Result<Vec<Vec<PathBuf>>> {
    let command = setup.command(datadir)?;
    let option = |name: &str| {
        let options = command.get_args().filter_map(|option| option.to_str()?.split_once('='));
        options.filter(|(found, _)| found.replace('_', "-") == name).last().map(|(_, value)| value)
    };
    let home = datadir.join(option("--innodb-data-home-dir").unwrap_or_default());
    let files = option("--innodb-data-file-path").unwrap_or("ibdata1").split(';');
    let mut spaces = vec![files.map(|file| home.join(file.split(':').next().unwrap_or(file))).collect()];
    let folder = datadir.join(option("--innodb-undo-directory").unwrap_or_default());
    let undo = (1..).map(|number| folder.join(format!("undo{number:03}")));
    spaces.extend(undo.take_while(|file| file.exists()).map(|file| vec![file]));
    Ok(spaces)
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
    /// Reads only as far as pages can be allocated, which is little of an undo tablespace.
    fn read_start(files: &[PathBuf]) -> Result<Self> {
        let mut space = Self(Vec::new());
        let open = |path: &Path| File::open(path).with_context(|| format!("opening {}", path.display()));
        open(&files[0])?.take(DESCRIPTORS as u64).read_to_end(&mut space.0)?;
        let length = space.word(FREE_LIMIT)? * space.page_sizes()?.1;
        space.0.clear();
        for file in files {
            open(file)?.take((length - space.0.len()) as u64).read_to_end(&mut space.0)?;
        }
        Ok(space)
    }

    fn length(&self) -> Result<usize> {
        Ok(self.word(SPACE_SIZE)? * self.page_sizes()?.1)
    }

    fn extent(&self) -> Result<usize> {
        Ok(((1 << 20) / self.page_sizes()?.0).max(64))
    }

    /// `is_excused` gets the number of a page that differs, our bytes and the expected ones.
    fn compare(&self, ours: &[u8], is_excused: impl Fn(usize, &[u8], &[u8]) -> bool) -> Result<()> {
        let (_, size) = self.page_sizes()?;
        let mut differing = Vec::new();
        for number in self.allocated_pages()? {
            let range = number * size..(number + 1) * size;
            let theirs =
                self.0.get(range.clone()).with_context(|| format!("the reference lacks page {number}"))?;
            // Compressors differ, so of such a page only its number, its links and its LSN can be compared.
            let compared = if self.is_page_compressed()? && number > 0 { 4..24 } else { 0..size };
            if ours[range.clone()][compared.clone()] != theirs[compared]
                && !is_excused(number, &ours[range.clone()], theirs)
            {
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
        let ((_, physical), extent) = (self.page_sizes()?, self.extent()?);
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
