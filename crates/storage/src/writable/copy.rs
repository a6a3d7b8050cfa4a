//! Copying files without filling their holes.

use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::WritableFile;
use crate::device::{BUFFER_SIZE, Operation};
use crate::error::{Context, FileError};
use crate::readable::ReadableFile;

impl WritableFile {
    /// Copies those parts of `ranges` that hold data in `source` to the same positions in this file.
    pub fn copy_from(
        &self,
        source: &Path,
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<(), FileError> {
        let input = ReadableFile::open(&self.handle.device, source)?;
        let length = input.length()?;
        let mut data = 0..0;
        for range in ranges {
            let end = range.end.min(length);
            let mut offset = range.start;
            while offset < end {
                if offset >= data.end {
                    data = next_data(&input.file, offset, length).context_at("read", source, offset)?;
                }
                offset = offset.max(data.start);
                let stop = data.end.min(end);
                if offset < stop {
                    self.copy_range(&input, offset..stop)?;
                    offset = stop;
                }
            }
        }
        Ok(())
    }

    fn copy_range(&self, source: &ReadableFile, range: Range<u64>) -> Result<(), FileError> {
        let length = range.end - range.start;
        let copy = Operation::Copy { file: self.file(), source: &source.file, offset: range.start, length };
        let Err(error) = self.perform("copy data to", copy) else { return Ok(()) };
        match error.kind() {
            ErrorKind::Unsupported => read_in_pieces(source, range, |offset, bytes| {
                self.perform("copy data to", Operation::Write { file: self.file(), offset, bytes })
            }),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Err(error),
            // The kernel does not say which file failed. If it was the source, reading it tells where.
            _ => read_in_pieces(source, range, |_, _| Ok(())).and(Err(error)),
        }
    }

    /// Makes this empty file a copy of `source`.
    pub fn copy_all_from(&self, source: &Path) -> Result<(), FileError> {
        let length = std::fs::metadata(source).context("examine", source)?.len();
        self.set_length(length)?;
        self.copy_from(source, std::iter::once(0..length))
    }
}

fn read_in_pieces(
    source: &ReadableFile,
    range: Range<u64>,
    mut take: impl FnMut(u64, &[u8]) -> Result<(), FileError>,
) -> Result<(), FileError> {
    let mut buffer = vec![0; (range.end - range.start).min(BUFFER_SIZE) as usize];
    for offset in range.clone().step_by(BUFFER_SIZE as usize) {
        let piece = &mut buffer[..(range.end - offset).min(BUFFER_SIZE) as usize];
        source.read(offset, piece)?;
        take(offset, piece)?;
    }
    Ok(())
}

/// The first run of data at or after `offset`; empty, at the end of the file, if there is none.
fn next_data(file: &File, offset: u64, length: u64) -> Result<Range<u64>, Errno> {
    match seek(file, SeekFrom::Data(offset)) {
        Ok(start) => Ok(start..seek(file, SeekFrom::Hole(start))?.max(start + 1)),
        Err(Errno::NXIO) => Ok(length..length),
        Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(offset..length),
        Err(error) => Err(error),
    }
}
