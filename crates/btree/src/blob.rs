//! Off-page values: chains of pages, and the references to them.
//!
//! Any value that is too long for its record is moved out, whatever its type. REDUNDANT and COMPACT
//! records keep its first 768 bytes before the reference; DYNAMIC and COMPRESSED ones only the reference.

use std::ops::Range;

use recover_format::page::{BODY, PageHeader, PageType, SpaceHeader};
use recover_format::{Malformed, PageId, PageNumber, SpaceFlags, SpaceId, Stored, read, slice};
use zlib_rs::{Inflate, InflateFlush, Status};

use crate::{PageSource, Result, Value};

/// No zlib stream looks back further than 2 to the power of this.
pub(crate) const LARGEST_WINDOW_BITS: u8 = 15;

/// The last 20 bytes of an off-page field (`BTR_EXTERN_*`).
///
/// ```text
/// 0               4            8                 12      13      16
/// | tablespace id | first page | offset in that | flags | zeros | length of the part off the page |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlobReference {
    /// `None` if the chain has not been written yet, or has been freed.
    pub first_page: Option<PageNumber>,
    /// The bytes in the chain, before any compression. 0 while the chain is being freed.
    pub length: u32,
    flags: u8,
}

const SPACE: Range<usize> = 0..4;
const FIRST_PAGE: Range<usize> = 4..8;
const OFFSET: Range<usize> = 8..12;
const FLAGS: usize = 12;
const LENGTH: Range<usize> = 16..20;

const NOT_OWNED: u8 = 0x80;
const INHERITED: u8 = 0x40;

impl BlobReference {
    /// In bytes (`BTR_EXTERN_FIELD_REF_SIZE`).
    pub const SIZE: usize = 20;

    /// `None` for a value that is wholly in its record.
    pub fn of(value: Value<'_>) -> Option<Self> {
        let Value::External(bytes) = value else { return None };
        let reference: &[u8; Self::SIZE] = bytes.last_chunk()?;
        let first_page = match Stored::load(&reference[FIRST_PAGE]) {
            // The server inserts the record first, with a reference of zeros.
            Some(PageNumber(0)) => None,
            link => link,
        };
        Some(Self { first_page, length: u32::load(&reference[LENGTH]), flags: reference[FLAGS] })
    }

    /// Whether these bytes look like a reference to an uncompressed chain in `space`.
    pub fn may_be(bytes: &[u8; Self::SIZE], space: SpaceId) -> bool {
        SpaceId::load(&bytes[SPACE]) == space && u32::load(&bytes[OFFSET]) == BODY as u32
    }

    /// Whether the chain goes with this record. False in the old record of a row whose primary key has changed.
    pub fn is_owned(self) -> bool {
        self.flags & NOT_OWNED == 0
    }

    /// True in the new record of such a row. Undoing its insert must not free the chain.
    pub fn is_inherited(self) -> bool {
        self.flags & INHERITED != 0
    }

    /// Makes the record of an off-page `field` the owner of its chain.
    pub(crate) fn reclaim(field: &mut [u8]) {
        if let Some(reference) = field.last_chunk_mut::<{ Self::SIZE }>() {
            reference[FLAGS] &= !NOT_OWNED;
        }
    }
}

/// What one page of a chain holds (`BTR_BLOB_HDR_*`).
///
/// ```text
///              0             38       42          46
/// plain        | page header | length | next page | the part |
/// COMPRESSED   | page header | the part, up to the end of the page |
/// ```
///
/// In a compressed table the next page is in the page header, and the parts make up one zlib stream.
struct Part<'p> {
    bytes: &'p [u8],
    next: Option<PageNumber>,
}

const PART_LENGTH: usize = BODY;
const PART_NEXT: usize = BODY + 4;
const PART_BYTES: usize = BODY + 8;

impl<'p> Part<'p> {
    fn read(source: &dyn PageSource, id: PageId, page: &'p [u8]) -> Result<Self> {
        let flags = source.flags(id.space)?;
        let part = match PageHeader(page).page_type() {
            PageType::COMPRESSED_BLOB_FIRST | PageType::COMPRESSED_BLOB_LATER
                if flags.is_row_compressed() =>
            {
                Ok(Self { bytes: &page[BODY..flags.physical_size()], next: PageHeader(page).next() })
            }
            PageType::BLOB => Self::plain(page),
            _ if may_have_untyped_pages(source, id.space, flags)? => Self::plain(page),
            _ => Err(Malformed("it is no BLOB page")),
        };
        part.map_err(|problem| source.damage(id, &problem))
    }

    fn plain(page: &'p [u8]) -> Result<Self, Malformed> {
        let length: u32 = read(page, PART_LENGTH)?;
        Ok(Self { bytes: slice(page, PART_BYTES, length as usize)?, next: read(page, PART_NEXT)? })
    }
}

/// Early servers left any value in the type of a BLOB page, so it means nothing in a format that they had.
#[cold]
fn may_have_untyped_pages(source: &dyn PageSource, space: SpaceId, flags: SpaceFlags) -> Result<bool> {
    /// In the flags of a tablespace that is not `full_crc32`: its row format is DYNAMIC or COMPRESSED.
    const NEWER_ROW_FORMAT: u32 = 1 << 5;

    let bits = source.inspect(space.first_page(), |page| Ok(SpaceHeader(page).flag_bits()))?;
    Ok(!flags.is_full_crc32() && bits & NEWER_ROW_FORMAT == 0)
}

/// Follows a chain for as long as `visit` returns true. It goes by the links, since a crash can leave
/// the length in the reference wrong.
fn follow(
    source: &dyn PageSource,
    first: PageId,
    mut visit: impl FnMut(PageNumber, &[u8]) -> Result<bool>,
) -> Result<()> {
    let mut number = first.number;
    for _ in 0..source.page_count(first.space)? {
        let id = first.space.page(number);
        let page = source.page_once(id)?;
        let part = Part::read(source, id, &page)?;
        let wants_more = visit(number, part.bytes)?;
        match part.next {
            Some(next) if wants_more => number = next,
            _ => return Ok(()),
        }
    }
    Err(source.damage(first, &"the BLOB that starts on it never ends"))
}

/// Hands each page of the chain that starts at `first` to `visit`, which may free it.
pub fn blob_pages(
    source: &dyn PageSource,
    first: PageId,
    mut visit: impl FnMut(PageNumber) -> Result<()>,
) -> Result<()> {
    follow(source, first, |number, _| {
        visit(number)?;
        Ok(true)
    })
}

/// The page that follows `page` in its chain.
pub fn next_blob_page(source: &dyn PageSource, page: PageId) -> Result<Option<PageNumber>> {
    Ok(Part::read(source, page, &source.page_once(page)?)?.next)
}

/// Hands the whole of an off-page `value` to `sink` in pieces, for as long as that returns true.
/// Returns false, having read nothing, if the chain is not written yet or is being freed.
pub fn read_blob(
    source: &dyn PageSource,
    space: SpaceId,
    value: Value<'_>,
    mut sink: impl FnMut(&[u8]) -> bool,
) -> Result<bool> {
    let Some(BlobReference { first_page: Some(first), length: 1.., .. }) = BlobReference::of(value) else {
        return Ok(false);
    };
    let prefix = &value.bytes()[..value.bytes().len() - BlobReference::SIZE];
    if !sink(prefix) {
        return Ok(true);
    }
    if source.flags(space)?.is_row_compressed() {
        inflate_chain(source, space.page(first), sink)?;
    } else {
        follow(source, space.page(first), |_, part| Ok(sink(part)))?;
    }
    Ok(true)
}

fn inflate_chain(source: &dyn PageSource, first: PageId, mut sink: impl FnMut(&[u8]) -> bool) -> Result<()> {
    let mut inflater = Inflate::new(true, LARGEST_WINDOW_BITS);
    let mut buffer = [0; 4096];
    follow(source, first, |number, mut part| {
        loop {
            let consumed_before = inflater.total_in();
            let produced_before = inflater.total_out();
            let Ok(status) = inflater.decompress(part, &mut buffer, InflateFlush::NoFlush) else {
                let id = first.space.page(number);
                return Err(source.damage(id, &"its part of a BLOB cannot be decompressed"));
            };
            let produced = (inflater.total_out() - produced_before) as usize;
            part = &part[(inflater.total_in() - consumed_before) as usize..];
            if !sink(&buffer[..produced]) || status == Status::StreamEnd {
                return Ok(false);
            }
            if produced < buffer.len() {
                return Ok(true);
            }
        }
    })
}
