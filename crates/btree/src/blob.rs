//! Off-page values: chains of pages, and the references to them.

use recover_format::page::{BODY, PageHeader, PageType, SpaceHeader};
use recover_format::{Malformed, PageId, PageNumber, SpaceFlags, SpaceId, Stored, read, slice};
use zlib_rs::{Inflate, InflateFlush, Status};

use crate::{PageSource, Result, Value};

const NOT_OWNED: u8 = 0x80;
const INHERITED: u8 = 0x40;
const FLAGS: usize = 12;
/// In the flags of a tablespace that is not `full_crc32`: its row format is DYNAMIC or COMPRESSED.
const NEWER_ROW_FORMAT: u32 = 1 << 5;

/// The last 20 bytes of an off-page field (`BTR_EXTERN_*`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlobReference {
    /// `None` if the chain has not been written yet, or has been freed.
    pub first_page: Option<PageNumber>,
    /// 0 while the chain is being freed.
    pub length: u32,
    flags: u8,
}

impl BlobReference {
    pub const SIZE: usize = 20;

    pub fn of(value: Value<'_>) -> Option<Self> {
        let Value::External(bytes) = value else { return None };
        let reference: &[u8; Self::SIZE] = bytes.last_chunk()?;
        let first_page = Option::<PageNumber>::load(&reference[4..8]).filter(|page| page.0 != 0);
        Some(Self { first_page, length: u32::load(&reference[16..]), flags: reference[FLAGS] })
    }

    /// False in the old record of a row whose primary key has changed.
    pub fn is_owned(self) -> bool {
        self.flags & NOT_OWNED == 0
    }

    /// True in the new record of such a row.
    pub fn is_inherited(self) -> bool {
        self.flags & INHERITED != 0
    }

    pub(crate) fn reclaim(field: &mut [u8]) {
        if let Some(reference) = field.last_chunk_mut::<{ Self::SIZE }>() {
            reference[FLAGS] &= !NOT_OWNED;
        }
    }
}

/// The part of the value that a page holds, and the next page. In a compressed table the parts make up one
/// zlib stream.
fn read_part<'p>(
    source: &dyn PageSource,
    id: PageId,
    page: &'p [u8],
) -> Result<(&'p [u8], Option<PageNumber>)> {
    let flags = source.flags(id.space)?;
    let plain = || Ok((slice(page, BODY + 8, read::<u32>(page, BODY)? as usize)?, read(page, BODY + 4)?));
    let parsed = match PageHeader(page).page_type() {
        PageType::COMPRESSED_BLOB_FIRST | PageType::COMPRESSED_BLOB_LATER if flags.is_row_compressed() => {
            Ok((&page[BODY..flags.physical_size()], PageHeader(page).next()))
        }
        PageType::BLOB => plain(),
        _ if may_have_untyped_pages(source, id.space, flags)? => plain(),
        _ => Err(Malformed("it is no BLOB page")),
    };
    parsed.map_err(|problem| source.damage(id, &problem))
}

/// Early servers left any value in the type of a BLOB page, so it means nothing in a format that they had.
#[cold]
fn may_have_untyped_pages(source: &dyn PageSource, space: SpaceId, flags: SpaceFlags) -> Result<bool> {
    let bits = source.inspect(space.first_page(), |page| Ok(SpaceHeader(page).flag_bits()))?;
    Ok(!flags.is_full_crc32() && bits & NEWER_ROW_FORMAT == 0)
}

/// Follows a chain by its links, not its length, for as long as `visit` returns true.
fn follow(
    source: &dyn PageSource,
    first: PageId,
    mut visit: impl FnMut(PageNumber, &[u8]) -> Result<bool>,
) -> Result<()> {
    let mut number = first.number;
    for _ in 0..source.page_count(first.space)? {
        let id = first.space.page(number);
        let page = source.page_once(id)?;
        let (part, next) = read_part(source, id, &page)?;
        match (visit(number, part)?, next) {
            (true, Some(next)) => number = next,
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
    follow(source, first, |number, _| visit(number).map(|()| true))
}

/// The page that follows `page` in its chain.
pub fn next_blob_page(source: &dyn PageSource, page: PageId) -> Result<Option<PageNumber>> {
    Ok(read_part(source, page, &source.page_once(page)?)?.1)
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
    if !sink(&value.bytes()[..value.bytes().len() - BlobReference::SIZE]) {
        return Ok(true);
    }
    if !source.flags(space)?.is_row_compressed() {
        return follow(source, space.page(first), |_, part| Ok(sink(part))).map(|()| true);
    }
    let (mut inflater, mut buffer) = (Inflate::new(true, 15), [0; 4096]);
    follow(source, space.page(first), |number, mut part| {
        loop {
            let (consumed, produced) = (inflater.total_in(), inflater.total_out());
            let status = inflater.decompress(part, &mut buffer, InflateFlush::NoFlush);
            let status = status.map_err(|_| {
                source.damage(space.page(number), &"its part of a BLOB cannot be decompressed")
            })?;
            let produced = (inflater.total_out() - produced) as usize;
            part = &part[(inflater.total_in() - consumed) as usize..];
            if !sink(&buffer[..produced]) || status == Status::StreamEnd {
                return Ok(false);
            }
            if produced < buffer.len() {
                return Ok(true);
            }
        }
    })?;
    Ok(true)
}
