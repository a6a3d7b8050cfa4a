//! The values of a `COMPRESSED` column (`Field_longstr::compress`). An empty one stays empty, and others are:
//!
//! ```text
//! | 00 | the value |
//! | 80 + k | its length: k & 7 bytes | raw deflate if k & 8, else a zlib stream |
//! ```

use recover_format::{Malformed, ensure};
use zlib_rs::{Inflate, InflateFlush, Status};

use super::unsigned;

const DEFLATED: u8 = 0x80;
const RAW: u8 = 8;
const LENGTH_BYTES: u8 = 7;
const WINDOW_BITS: u8 = 15;
const BROKEN: &str = "a COMPRESSED value cannot be inflated";

/// Inflates one value, piece by piece.
#[derive(Default)]
pub struct Inflater {
    /// What precedes the data, as far as it has come.
    header: Vec<u8>,
    stream: Option<Inflate>,
}

impl Inflater {
    /// No header is longer.
    pub const LONGEST_HEADER: usize = 8;

    /// The length of a value whose stored form begins with `start`. `None` if it is not deflated.
    pub fn inflated_length(start: &[u8]) -> Option<u64> {
        let (first, rest) = start.split_first()?;
        if *first == 0 { None } else { rest.get(..usize::from(first & LENGTH_BYTES)).map(unsigned) }
    }

    /// The whole of a value that cannot be longer than `limit`.
    pub(crate) fn inflate_short(stored: &[u8], limit: usize) -> Result<Vec<u8>, Malformed> {
        ensure(Self::inflated_length(stored).unwrap_or(0) <= limit as u64, BROKEN)?;
        let (mut inflater, mut value) = (Self::default(), Vec::new());
        inflater.push(stored, &mut |piece| value.extend_from_slice(piece))?;
        inflater.finish()?;
        Ok(value)
    }

    fn lacks_header(&self) -> bool {
        self.header.first().is_none_or(|first| self.header.len() <= usize::from(first & LENGTH_BYTES))
    }

    /// Hands `visit` what the next stored bytes give, and in all no more than the header promises.
    pub fn push(&mut self, mut stored: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<(), Malformed> {
        while self.lacks_header() {
            let Some(byte) = stored.split_off_first() else { return Ok(()) };
            self.header.push(*byte);
        }
        let Some(length) = Self::inflated_length(&self.header) else {
            visit(stored);
            return Ok(());
        };
        ensure(self.header[0] & 0xF0 == DEFLATED, BROKEN)?;
        let stream = self.stream.get_or_insert_with(|| Inflate::new(self.header[0] & RAW == 0, WINDOW_BITS));
        let mut buffer = [0; 4096];
        loop {
            let (consumed, produced) = (stream.total_in(), stream.total_out());
            let status = stream
                .decompress(stored, &mut buffer, InflateFlush::NoFlush)
                .map_err(|_| Malformed(BROKEN))?;
            ensure(stream.total_out() <= length, BROKEN)?;
            let produced = (stream.total_out() - produced) as usize;
            stored = &stored[(stream.total_in() - consumed) as usize..];
            visit(&buffer[..produced]);
            if status == Status::StreamEnd || produced < buffer.len() {
                return Ok(());
            }
        }
    }

    /// Fails unless the value has been whole.
    pub fn finish(self) -> Result<(), Malformed> {
        let produced = self.stream.as_ref().map(Inflate::total_out);
        ensure(
            self.header.is_empty()
                || (!self.lacks_header() && produced == Self::inflated_length(&self.header)),
            BROKEN,
        )
    }
}
