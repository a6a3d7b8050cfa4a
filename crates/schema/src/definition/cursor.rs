//! Reading the little-endian parts of an `.frm` file in turn.

use recover_format::Malformed;

const CUT_SHORT: Malformed = Malformed("a part of it lies outside the file");

/// The bytes that have not been read yet.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub(super) fn bytes(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(CUT_SHORT)
    }

    pub(super) fn number(&mut self, size: usize) -> Result<usize, Malformed> {
        Ok(self.bytes(size)?.iter().rfold(0, |number, byte| number << 8 | usize::from(*byte)))
    }

    /// Another cursor, `offset` bytes further.
    pub(super) fn at(self, offset: usize) -> Result<Self, Malformed> {
        self.0.get(offset..).map(Self).ok_or(CUT_SHORT)
    }

    pub(super) fn number_at(self, offset: usize, size: usize) -> Result<usize, Malformed> {
        self.at(offset)?.number(size)
    }

    /// Bytes after their count, which takes `size` bytes.
    pub(super) fn counted(&mut self, size: usize) -> Result<&'a [u8], Malformed> {
        let count = self.number(size)?;
        self.bytes(count)
    }

    /// The same after a count of one byte, or of a zero and two more.
    pub(super) fn flexibly_counted(&mut self) -> Result<&'a [u8], Malformed> {
        match self.number(1)? {
            0 => self.counted(2),
            count => self.bytes(count),
        }
    }

    /// Bytes up to `end`, which is passed over.
    pub(super) fn until(&mut self, end: u8) -> Result<&'a [u8], Malformed> {
        let bytes = self.bytes(self.0.iter().position(|byte| *byte == end).ok_or(CUT_SHORT)?)?;
        self.bytes(1)?;
        Ok(bytes)
    }

    /// `| separator | item | separator | item | separator | 00 |`
    pub(super) fn list(&mut self) -> Result<Vec<&'a [u8]>, Malformed> {
        let separator = self.number(1)? as u8;
        let mut items = Vec::new();
        while self.number_at(0, 1)? != 0 {
            items.push(self.until(separator)?);
        }
        self.bytes(1)?;
        Ok(items)
    }
}

pub(super) fn name(bytes: &[u8]) -> Result<String, Malformed> {
    String::from_utf8(bytes.to_vec()).map_err(|_| Malformed("a name in it is no UTF-8"))
}
