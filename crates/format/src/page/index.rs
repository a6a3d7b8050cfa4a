//! The frame of an index page: its header and its directory.

use std::ops::Range;

use super::record::RECORDS_START;
use super::{BODY, PageHeader, PageType, RecordFormat, SegmentHeader, TRAILER};
use crate::stored::view;
use crate::{IndexId, Malformed, read, write};

view! {
    /// A page of a B-tree or an R-tree (`PAGE_*`).
    ///
    /// ```text
    ///     0 | page header, with the links to the siblings   |
    ///    38 | the fields below                              |
    ///    94 | infimum, supremum                             |
    ///       | the heap: records, in any order, live or      |  120 (125 if REDUNDANT)
    ///       | freed. It grows upwards                       |
    ///       +-----------------------------------------------+  heap top
    ///       | free                                          |
    ///       +-----------------------------------------------+
    ///       | the directory, which grows downwards:         |
    ///       | ... slot 2, slot 1, slot 0                    |  2 bytes each
    /// end-8 | trailer                                       |
    ///
    ///  infimum -> a -> b -> c -> d -> e -> f -> supremum       the live records, in key order
    ///     ^                      ^                 ^
    ///   slot 0                 slot 1            slot 2
    /// ```
    ///
    /// Each slot points to the last of a group of 4 to 8 records, so that the server can search by halves.
    /// The infimum is alone in its group, and that of the supremum may be smaller.
    IndexPage {
        /// The slots of the directory; at least 2.
        38 slot_count set_slot_count: u16,
        /// The offset at which the heap ends.
        40 heap_top set_heap_top: u16,
        /// The [heap count](Self::heap_count), with the [format](Self::format) in its top bit.
        42 heap_word set_heap_word: u16,
        /// The origin of the first freed record, or 0. Each links to the next.
        44 free_list set_free_list: u16,
        /// The bytes of the heap that no live record takes.
        46 garbage set_garbage: u16,
        /// The origin of the record that was inserted last, or 0. A hint for where to split.
        48 last_insert set_last_insert: u16,
        /// The direction of the last inserts in 3 bits, below the [core field count](Self::core_field_count).
        50 direction_word set_direction_word: u16,
        /// How many inserts in a row went in that direction.
        52 direction_count set_direction_count: u16,
        /// The live records, delete-marked ones included, but not the infimum and the supremum.
        54 record_count set_record_count: u16,
        /// On a secondary leaf, the highest transaction that has changed it. On a clustered root, the
        /// `AUTO_INCREMENT` value.
        56 max_trx_id set_max_trx_id: u64,
        /// The height above the leaves, which have 0.
        64 level set_level: u16,
        /// The index that the page belongs to, or did before it was freed.
        66 index_id set_index_id: IndexId,
        /// On a root: the file segment of the leaves and the BLOBs.
        74 leaf_segment set_leaf_segment: SegmentHeader,
        /// On a root: the file segment of all other pages, and of the root even when it is a leaf.
        84 inner_segment set_inner_segment: SegmentHeader,
    }
}

/// The fields that describe the records, up to the level.
const RECORD_FIELDS: Range<usize> = BODY..64;
const SEGMENT_HEADERS: Range<usize> = 74..RECORDS_START;
/// In the heap word.
const IS_COMPACT: u16 = 0x8000;
const DIRECTION_BITS: u16 = 3;
const SLOT_SIZE: usize = 2;
/// The data of the infimum and of the supremum are their names.
const NAME_SIZE: usize = 8;

/// Which of the marks that instant `ALTER TABLE` leaves on a root are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InstantMarks {
    /// Only those that say that columns were dropped or moved.
    FieldMap,
    /// Also those that say that columns were added.
    All,
}

impl<B> IndexPage<B> {
    /// Where the headers end and the records start.
    pub const HEADER_END: usize = RECORDS_START;
}

impl<B: AsRef<[u8]>> IndexPage<B> {
    /// The layout of all records on the page.
    pub fn format(&self) -> RecordFormat {
        if self.heap_word() & IS_COMPACT == 0 { RecordFormat::Redundant } else { RecordFormat::Compact }
    }

    /// Records in the heap: live, freed, infimum and supremum.
    pub fn heap_count(&self) -> u16 {
        self.heap_word() & !IS_COMPACT
    }

    /// How many fields the index had before its first instant change.
    pub fn core_field_count(&self) -> Option<usize> {
        if PageHeader(self.0.as_ref()).page_type() != PageType::INSTANT_ROOT {
            return None;
        }
        Some(usize::from(self.direction_word() >> DIRECTION_BITS))
    }

    /// The size of the core NULL bitmap, if the table has a field map. The root then keeps it in place of
    /// the last letter of "supremum", and the other letters are zeros.
    pub fn core_null_bytes(&self) -> Option<usize> {
        let page = self.0.as_ref();
        if self.core_field_count().is_none() || page[self.format().infimum()] != 0 {
            return None;
        }
        Some(page[self.format().supremum() + NAME_SIZE - 1].into())
    }

    /// The position of a directory slot. Slots run down from the trailer.
    pub fn slot_offset(&self, slot: usize) -> usize {
        self.0.as_ref().len().wrapping_sub(TRAILER + SLOT_SIZE * (slot + 1))
    }

    /// The origin that a directory slot points to.
    pub fn slot(&self, slot: usize) -> Result<usize, Malformed> {
        read::<u16>(self.0.as_ref(), self.slot_offset(slot)).map(usize::from)
    }
}

impl IndexPage<&mut [u8]> {
    /// The insert direction of a page whose last inserts show no pattern (`PAGE_NO_DIRECTION`).
    pub const NO_DIRECTION: u16 = 5;

    /// Points a directory slot to the record at `origin`. The slot count stays.
    pub fn set_slot(&mut self, slot: usize, origin: usize) -> Result<(), Malformed> {
        let offset = self.slot_offset(slot);
        write(self.0, offset, origin as u16)
    }

    /// Copies them as bytes: the change buffer's root keeps a list there instead.
    pub fn copy_segment_headers(&mut self, old: IndexPage<&[u8]>) {
        self.0[SEGMENT_HEADERS].copy_from_slice(&old.0[SEGMENT_HEADERS]);
    }

    /// Takes over what marks `old` as the root of an instantly altered table.
    pub fn copy_instant_marks(&mut self, old: IndexPage<&[u8]>) {
        if let Some(count) = old.core_field_count() {
            PageHeader(&mut *self.0).set_page_type(PageType::INSTANT_ROOT);
            self.set_direction_word((count as u16) << DIRECTION_BITS | Self::NO_DIRECTION);
            for origin in [self.format().infimum(), self.format().supremum()] {
                self.0[origin..][..NAME_SIZE].copy_from_slice(&old.0[origin..][..NAME_SIZE]);
            }
        }
    }

    /// Marks this root as that of a table without a field map, or without any instant change.
    pub fn clear_instant_marks(&mut self, marks: InstantMarks) {
        let format = self.format();
        self.0[format.infimum()..][..NAME_SIZE].copy_from_slice(b"infimum\0");
        self.0[format.supremum()..][..NAME_SIZE].copy_from_slice(b"supremum");
        if marks == InstantMarks::All {
            PageHeader(&mut *self.0).set_page_type(PageType::INDEX);
            self.set_direction_word(self.direction_word() & ((1 << DIRECTION_BITS) - 1));
        }
    }

    /// Makes this an index page without records. Level, index id and segment headers stay.
    pub fn create(&mut self, format: RecordFormat) -> Result<(), Malformed> {
        let end = self.0.len() - TRAILER;
        PageHeader(&mut *self.0).set_page_type(PageType::INDEX);
        self.0[RECORD_FIELDS].fill(0);
        self.0[Self::HEADER_END..format.heap_start()].copy_from_slice(format.boundary_records());
        self.0[format.heap_start()..end].fill(0);
        self.set_slot_count(2);
        self.set_heap_top(format.heap_start() as u16);
        self.set_heap_word(if format == RecordFormat::Compact { IS_COMPACT | 2 } else { 2 });
        self.set_direction_word(Self::NO_DIRECTION);
        self.set_slot(0, format.infimum())?;
        self.set_slot(1, format.supremum())
    }
}
