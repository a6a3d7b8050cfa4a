//! Copying pages from the staging file to their own files.

use rayon::prelude::*;
use recover_format::checksum::is_zero;
use recover_storage::{FileError, WritableFile};

use super::manifest::{DataFile, Run};
use crate::staging::FIRST_SLOT;

/// How many runs one thread copies at a time.
const RUNS_PER_TASK: usize = 32;
/// The unit in which file systems leave holes.
const BLOCK: usize = 4096;

/// Is told counts of bytes as they are written, from any thread.
pub(super) type Progress<'a> = &'a (dyn Fn(u64) + Sync);

/// The slots of a staging file, be it this run's or the journal of an earlier one.
#[derive(Clone, Copy)]
pub(super) struct Slots<'a> {
    pub file: &'a WritableFile,
    /// In bytes.
    pub size: u64,
}

impl Slots<'_> {
    /// The pages of a run of `file`, one right after the other. `buffer` has room for their slots.
    pub(super) fn read<'b>(
        self,
        file: &DataFile,
        run: Run,
        buffer: &'b mut [u8],
    ) -> Result<&'b [u8], FileError> {
        let count = run.pages as usize;
        let slot_size = self.size as usize;
        let page_size = file.page_size as usize;
        self.file
            .read(FIRST_SLOT + u64::from(run.first_slot) * self.size, &mut buffer[..count * slot_size])?;
        if page_size < slot_size {
            for index in 1..count {
                buffer.copy_within(index * slot_size..index * slot_size + page_size, index * page_size);
            }
        }
        Ok(&buffer[..count * page_size])
    }

    /// Writes the changed pages of `file` to `target`.
    pub(super) fn copy_pages(
        self,
        file: &DataFile,
        target: &WritableFile,
        progress: Progress<'_>,
    ) -> Result<(), FileError> {
        file.runs.par_chunks(RUNS_PER_TASK).try_for_each(|runs| {
            self.copy_runs(file, runs, target)?;
            progress(file.bytes_of(runs));
            Ok(())
        })
    }

    /// Writes `runs`, and starts them on their way to the device.
    fn copy_runs(self, file: &DataFile, runs: &[Run], target: &WritableFile) -> Result<(), FileError> {
        let longest = runs.iter().map(|run| u64::from(run.pages)).max().unwrap_or(0);
        let mut buffer = vec![0; (longest * self.size) as usize];
        for run in runs {
            let offset = file.extent(*run).start;
            let pages = self.read(file, *run, &mut buffer)?;
            if file.is_sparse {
                for (index, page) in pages.chunks(file.page_size as usize).enumerate() {
                    write_sparse(target, offset + index as u64 * file.page_size, page)?;
                }
            } else {
                // A file of another kind can end within its last "page".
                let length = pages.len().min(file.length.saturating_sub(offset) as usize);
                target.write(offset, &pages[..length])?;
            }
        }
        if let (Some(first), Some(last)) = (runs.first(), runs.last()) {
            let start = file.extent(*first).start;
            target.start_sync(start, file.extent(*last).end.saturating_sub(start))?;
        }
        Ok(())
    }
}

/// Writes a page, with a hole for the blank blocks at its end.
fn write_sparse(target: &WritableFile, offset: u64, page: &[u8]) -> Result<(), FileError> {
    let blank: usize = page.rchunks(BLOCK).take_while(|block| is_zero(block)).map(<[u8]>::len).sum();
    let used = page.len() - blank;
    target.write(offset, &page[..used])?;
    if blank > 0 {
        target.erase(offset + used as u64, blank as u64)?;
    }
    Ok(())
}
