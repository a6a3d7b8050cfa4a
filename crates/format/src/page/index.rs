//! The frame of an index page: its header, its directory and the fixed part of each record header.

use super::{PageHeader, PageType, SegmentHeader, TRAILER};
use crate::stored::view;
use crate::{IndexId, Malformed, ensure, read, write};

/// The two families of record layout. DYNAMIC and COMPRESSED rows are `Compact` here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordFormat {
    Redundant,
    Compact,
}

/// Records are addressed by their origin: the header lies below it, the data from it upwards.
impl RecordFormat {
    /// The size of the fixed header.
    pub const fn header_size(self) -> usize {
        match self {
            Self::Redundant => 6,
            Self::Compact => 5,
        }
    }

    pub const fn infimum(self) -> usize {
        match self {
            Self::Redundant => 101,
            Self::Compact => 99,
        }
    }

    pub const fn supremum(self) -> usize {
        match self {
            Self::Redundant => 116,
            Self::Compact => 112,
        }
    }

    /// Where user records begin.
    pub const fn heap_start(self) -> usize {
        IndexPage::<()>::HEADER_END + self.boundary_records().len()
    }

    const fn boundary_records(self) -> &'static [u8] {
        match self {
            Self::Redundant => b"\x08\x01\0\0\x03\0\x74infimum\0\x09\x01\0\x08\x03\0\0supremum\0",
            Self::Compact => b"\x01\0\x02\0\x0dinfimum\0\x01\0\x0b\0\0supremum",
        }
    }

    /// The origin of the record after the one at `origin`, or 0.
    pub fn next(self, page: &[u8], origin: usize) -> Result<usize, Malformed> {
        let stored: u16 = read(page, origin.wrapping_sub(2))?;
        Ok(usize::from(match self {
            Self::Compact if stored != 0 => stored.wrapping_add(origin as u16),
            _ => stored,
        }))
    }

    pub fn set_next(self, page: &mut [u8], origin: usize, next: usize) -> Result<(), Malformed> {
        let stored = if self == Self::Compact && next != 0 { next.wrapping_sub(origin) } else { next };
        write(page, origin.wrapping_sub(2), stored as u16)
    }

    /// How many records the directory slot of this record stands for; 0 if it has none.
    pub fn owned(self, page: &[u8], origin: usize) -> Result<u8, Malformed> {
        Ok(read::<u8>(page, origin.wrapping_sub(self.header_size()))? & 0x0F)
    }

    pub fn set_owned(self, page: &mut [u8], origin: usize, count: u8) -> Result<(), Malformed> {
        let at = origin.wrapping_sub(self.header_size());
        write(page, at, read::<u8>(page, at)? & 0xF0 | count & 0x0F)
    }

    pub fn heap_number(self, page: &[u8], origin: usize) -> Result<u16, Malformed> {
        Ok(read::<u16>(page, origin.wrapping_sub(self.header_size() - 1))? >> 3)
    }

    pub fn set_heap_number(self, page: &mut [u8], origin: usize, number: u16) -> Result<(), Malformed> {
        let at = origin.wrapping_sub(self.header_size() - 1);
        write(page, at, read::<u16>(page, at)? & 7 | number << 3)
    }

    /// The sizes of the whole header and of the data of a REDUNDANT record, which describes itself.
    pub fn redundant_sizes(page: &[u8], origin: usize) -> Result<(usize, usize), Malformed> {
        let packed: u16 = read(page, origin.wrapping_sub(4))?;
        let fields = usize::from(packed >> 1 & 0x3FF);
        ensure(fields > 0, "a record has no fields")?;
        if packed & 1 == 1 {
            let header = 6 + fields;
            Ok((header, usize::from(read::<u8>(page, origin.wrapping_sub(header))? & 0x7F)))
        } else {
            let header = 6 + 2 * fields;
            Ok((header, usize::from(read::<u16>(page, origin.wrapping_sub(header))? & 0x3FFF)))
        }
    }
}

view! {
    /// A page of a B-tree or an R-tree (`PAGE_*`).
    IndexPage {
        38 slot_count set_slot_count: u16,
        40 heap_top set_heap_top: u16,
        /// The heap count, with the record format in its top bit.
        42 heap_word set_heap_word: u16,
        44 free_list set_free_list: u16,
        46 garbage set_garbage: u16,
        48 last_insert set_last_insert: u16,
        /// The insert direction, below the core field count of an instantly altered table.
        50 direction_word set_direction_word: u16,
        52 direction_count set_direction_count: u16,
        54 record_count set_record_count: u16,
        /// `PAGE_MAX_TRX_ID`; on a clustered root, the `AUTO_INCREMENT` value.
        56 max_trx_id set_max_trx_id: u64,
        64 level set_level: u16,
        66 index_id set_index_id: IndexId,
        74 leaf_segment set_leaf_segment: SegmentHeader,
        84 inner_segment set_inner_segment: SegmentHeader,
    }
}

impl<B> IndexPage<B> {
    pub const HEADER_END: usize = 94;
}

impl<B: AsRef<[u8]>> IndexPage<B> {
    pub fn format(&self) -> RecordFormat {
        if self.heap_word() & 0x8000 == 0 { RecordFormat::Redundant } else { RecordFormat::Compact }
    }

    /// Records in the heap: live, freed, infimum and supremum.
    pub fn heap_count(&self) -> u16 {
        self.heap_word() & 0x7FFF
    }

    /// How many fields the index had before its first instant change.
    pub fn core_field_count(&self) -> Option<usize> {
        (PageHeader(self.0.as_ref()).page_type() == PageType::INSTANT_ROOT)
            .then(|| usize::from(self.direction_word() >> 3))
    }

    /// The size of the core NULL bitmap, if the table has a field map. The root then keeps it in place of
    /// the last letter of "supremum", and the other letters are zeros.
    pub fn core_null_bytes(&self) -> Option<usize> {
        let (page, format) = (self.0.as_ref(), self.format());
        (self.core_field_count().is_some() && page[format.infimum()] == 0)
            .then(|| page[format.supremum() + 7].into())
    }

    /// The position of a directory slot. Slots run down from the trailer.
    pub fn slot_offset(&self, slot: usize) -> usize {
        self.0.as_ref().len().wrapping_sub(TRAILER + 2 + 2 * slot)
    }

    /// The origin that a directory slot points to.
    pub fn slot(&self, slot: usize) -> Result<usize, Malformed> {
        read::<u16>(self.0.as_ref(), self.slot_offset(slot)).map(usize::from)
    }
}

impl IndexPage<&mut [u8]> {
    pub const NO_DIRECTION: u16 = 5;

    pub fn set_slot(&mut self, slot: usize, origin: usize) -> Result<(), Malformed> {
        let offset = self.slot_offset(slot);
        write(self.0, offset, origin as u16)
    }

    /// Copies them as bytes: the change buffer's root keeps a list there instead.
    pub fn copy_segment_headers(&mut self, old: IndexPage<&[u8]>) {
        self.0[74..Self::HEADER_END].copy_from_slice(&old.0[74..Self::HEADER_END]);
    }

    /// Takes over what marks `old` as the root of an instantly altered table.
    pub fn copy_instant_marks(&mut self, old: IndexPage<&[u8]>) {
        if let Some(count) = old.core_field_count() {
            PageHeader(&mut *self.0).set_page_type(PageType::INSTANT_ROOT);
            self.set_direction_word((count as u16) << 3 | Self::NO_DIRECTION);
            for origin in [self.format().infimum(), self.format().supremum()] {
                self.0[origin..origin + 8].copy_from_slice(&old.0[origin..origin + 8]);
            }
        }
    }

    /// Marks this root as that of a table without a field map, or without any instant change.
    pub fn clear_instant_marks(&mut self, keep_core_field_count: bool) {
        let format = self.format();
        self.0[format.infimum()..][..8].copy_from_slice(b"infimum\0");
        self.0[format.supremum()..][..8].copy_from_slice(b"supremum");
        if !keep_core_field_count {
            PageHeader(&mut *self.0).set_page_type(PageType::INDEX);
            self.set_direction_word(self.direction_word() & 7);
        }
    }

    /// Makes this an index page without records. Level, index id and segment headers stay.
    pub fn create(&mut self, format: RecordFormat) -> Result<(), Malformed> {
        let end = self.0.len() - TRAILER;
        PageHeader(&mut *self.0).set_page_type(PageType::INDEX);
        self.0[38..64].fill(0);
        self.0[Self::HEADER_END..format.heap_start()].copy_from_slice(format.boundary_records());
        self.0[format.heap_start()..end].fill(0);
        self.set_slot_count(2);
        self.set_heap_top(format.heap_start() as u16);
        self.set_heap_word(if format == RecordFormat::Compact { 0x8002 } else { 2 });
        self.set_direction_word(Self::NO_DIRECTION);
        self.set_slot(0, format.infimum())?;
        self.set_slot(1, format.supremum())
    }
}
