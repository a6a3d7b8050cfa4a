//! What the two record formats have in common: the parts of the header that tie a record into its page.

use super::compact;
use super::redundant::{self, FieldEnds};
use crate::{Malformed, ensure, read, write};

/// Where the headers of an index page end, and its first record starts (`PAGE_DATA`).
pub(super) const RECORDS_START: usize = 94;

const NEXT_DISTANCE: usize = 2;
/// The two halves of the first byte of the fixed header.
const INFO_BITS: u8 = 0xF0;
const OWNED: u8 = 0x0F;
/// The heap number has the high 13 bits of the two bytes after that.
const HEAP_NUMBER_SHIFT: u16 = 3;

/// The two families of record layout, drawn in [`compact`] and [`redundant`].
///
/// A record is addressed by its *origin*: the header lies below it, and the fields from it upwards. Both
/// headers have a link to the next record, and these:
///
/// | Part | Meaning |
/// |---|---|
/// | info bits | The delete mark, and the flag of the record that sorts below all others |
/// | owned | If a directory slot points here, the size of the group of records that ends here |
/// | heap number | Counts the records of a page in the order in which they got their room |
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordFormat {
    /// `ROW_FORMAT=REDUNDANT`.
    Redundant,
    /// `ROW_FORMAT=COMPACT`, `DYNAMIC` and `COMPRESSED`.
    Compact,
}

/// The bytes that a record takes on either side of its origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordSizes {
    /// Below the origin, the fixed header included.
    pub header: usize,
    /// From the origin upwards.
    pub data: usize,
}

impl RecordFormat {
    /// The size of the fixed header.
    pub const fn header_size(self) -> usize {
        match self {
            Self::Redundant => redundant::HEADER_SIZE,
            Self::Compact => compact::HEADER_SIZE,
        }
    }

    /// The origin of the record that starts the list of every page. It holds no row.
    pub const fn infimum(self) -> usize {
        match self {
            Self::Redundant => 101,
            Self::Compact => 99,
        }
    }

    /// The origin of the record that ends the list of every page. It holds no row.
    pub const fn supremum(self) -> usize {
        match self {
            Self::Redundant => 116,
            Self::Compact => 112,
        }
    }

    /// Where user records begin.
    pub const fn heap_start(self) -> usize {
        RECORDS_START + self.boundary_records().len()
    }

    /// The infimum and the supremum of a page without other records, with their headers.
    pub(super) const fn boundary_records(self) -> &'static [u8] {
        match self {
            Self::Redundant => b"\x08\x01\0\0\x03\0\x74infimum\0\x09\x01\0\x08\x03\0\0supremum\0",
            Self::Compact => b"\x01\0\x02\0\x0dinfimum\0\x01\0\x0b\0\0supremum",
        }
    }

    /// The origin of the record after the one at `origin`, or 0.
    pub fn next(self, page: &[u8], origin: usize) -> Result<usize, Malformed> {
        let stored: u16 = read(page, origin.wrapping_sub(NEXT_DISTANCE))?;
        Ok(usize::from(match self {
            Self::Compact if stored != 0 => stored.wrapping_add(origin as u16),
            _ => stored,
        }))
    }

    /// Links the record at `origin` to the one at `next`, or to none if that is 0.
    pub fn set_next(self, page: &mut [u8], origin: usize, next: usize) -> Result<(), Malformed> {
        let stored = if self == Self::Compact && next != 0 { next.wrapping_sub(origin) } else { next };
        write(page, origin.wrapping_sub(NEXT_DISTANCE), stored as u16)
    }

    /// The four info bits, in the high half of the byte as they are stored.
    pub fn info_bits(self, page: &[u8], origin: usize) -> Result<u8, Malformed> {
        Ok(read::<u8>(page, origin.wrapping_sub(self.header_size()))? & INFO_BITS)
    }

    /// How many records the directory slot of this record stands for; 0 if it has none.
    pub fn owned(self, page: &[u8], origin: usize) -> Result<u8, Malformed> {
        Ok(read::<u8>(page, origin.wrapping_sub(self.header_size()))? & OWNED)
    }

    /// Overwrites [`Self::owned`], and leaves the info bits.
    pub fn set_owned(self, page: &mut [u8], origin: usize, count: u8) -> Result<(), Malformed> {
        let at = origin.wrapping_sub(self.header_size());
        write(page, at, read::<u8>(page, at)? & INFO_BITS | count & OWNED)
    }

    /// 0 for the infimum, 1 for the supremum, and from 2 on for user records.
    pub fn heap_number(self, page: &[u8], origin: usize) -> Result<u16, Malformed> {
        Ok(read::<u16>(page, origin.wrapping_sub(self.header_size() - 1))? >> HEAP_NUMBER_SHIFT)
    }

    /// Overwrites [`Self::heap_number`], and leaves the bits that share its bytes.
    pub fn set_heap_number(self, page: &mut [u8], origin: usize, number: u16) -> Result<(), Malformed> {
        let at = origin.wrapping_sub(self.header_size() - 1);
        let other_bits = read::<u16>(page, at)? & ((1 << HEAP_NUMBER_SHIFT) - 1);
        write(page, at, other_bits | number << HEAP_NUMBER_SHIFT)
    }

    /// Measures a REDUNDANT record, which describes itself.
    pub fn redundant_sizes(page: &[u8], origin: usize) -> Result<RecordSizes, Malformed> {
        let ends = FieldEnds::read(page, origin)?;
        ensure(ends.count > 0, "a record has no fields")?;
        let data = ends.get(page, origin, ends.count - 1)? & redundant::OFFSET;
        Ok(RecordSizes { header: ends.header_size(), data: data.into() })
    }
}
