//! Copying files without filling their holes.

use std::fs::File;
use std::ops::Range;
use std::path::Path;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::{Context, FileError, Operation, WritableFile};

impl WritableFile {
    /// Copies those parts of `ranges` that hold data in `source` to the same positions in this file.
    pub fn copy_from(
        &self,
        source: &Path,
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<(), FileError> {
        let input = File::open(source).context("open", source)?;
        let length = input.metadata().context("examine", source)?.len();
        let mut data = 0..0;
        for range in ranges {
            let (mut offset, end) = (range.start, range.end.min(length));
            while offset < end {
                if offset >= data.end {
                    data = next_data(&input, offset, length).context("read", source)?;
                }
                offset = offset.max(data.start);
                let stop = data.end.min(end);
                if offset < stop {
                    let copy =
                        Operation::Copy { file: &self.file, source: &input, offset, length: stop - offset };
                    self.perform("copy data to", copy)?;
                    offset = stop;
                }
            }
        }
        Ok(())
    }

    /// Makes this empty file a copy of `source`.
    pub fn copy_all_from(&self, source: &Path) -> Result<(), FileError> {
        let length = std::fs::metadata(source).context("examine", source)?.len();
        self.set_length(length)?;
        self.copy_from(source, std::iter::once(0..length))
    }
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
