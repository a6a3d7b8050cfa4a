//! `PAGE_COMPRESSED` (`fil_page_compress`): a whole plain page as one stream at the start of its place in
//! the file. The rest of that place is zeros, of which the file system can make a hole.
//!
//! ```text
//! full_crc32: the tablespace's flags name the algorithm, and `size` is a multiple of 256
//! 0        24                   26               size - 5      size - 4  size
//! | header | 0x8000 + size / 256 | stream | zeros | length byte | CRC     | zeros …
//!
//! older layout
//! 0        24      26              34   38           40
//! | header | 34354 | algorithm (8) | id | length (2) | stream | zeros …
//!
//! older layout, encrypted
//! 0        24      26                      34   38           40              42
//! | header | 37401 | key version, checksum | id | length (2) | algorithm (2) | stream | zeros …
//! ```
//!
//! Only streams that do not mark their own end have the length byte. It is the low byte of what `size`
//! was before it was rounded up.

use std::ops::Range;

use recover_format::checksum::NO_CHECKSUM;
use recover_format::page::{PageHeader, PageType};
use recover_format::{Compression, Malformed, SpaceFlags, ensure, read, slice, write};

use crate::algorithms::{compress, decompress};

/// `FIL_PAGE_COMPRESS_FCRC32_MARKER`, in the place of the page type.
const MARKER: u16 = 0x8000;
const SIZE_UNIT: usize = 256;
const STREAM: usize = 26;
pub(crate) const CRC_SIZE: usize = 4;
/// The length byte and the CRC.
const LONG_TAIL: usize = 1 + CRC_SIZE;

/// `FIL_PAGE_PAGE_COMPRESSED` and `FIL_PAGE_PAGE_COMPRESSED_ENCRYPTED`, the types of the older layout.
const COMPRESSED: PageType = PageType(34354);
pub(crate) const COMPRESSED_ENCRYPTED: PageType = PageType(37401);
const OLDER_CHECKSUM: usize = 0;
const OLDER_ALGORITHM: usize = 26;
const OLDER_LENGTH: usize = 38;
const OLDER_STREAM: usize = 40;
const OLDER_ENCRYPTED_ALGORITHM: usize = 40;
const OLDER_ENCRYPTED_STREAM: usize = 42;

const DAMAGED: Malformed = Malformed("it cannot be decompressed");

/// What happens to a page after it is compressed. The older layout has a form for each case.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Afterwards {
    Written,
    Encrypted,
}

pub(crate) fn is_compressed(page: &[u8], flags: SpaceFlags) -> bool {
    let page_type = PageHeader(page).page_type();
    if flags.is_full_crc32() {
        flags.is_page_compressed() && page_type.0 & MARKER != 0
    } else {
        matches!(page_type, COMPRESSED | COMPRESSED_ENCRYPTED)
    }
}

/// How many bytes of a `full_crc32` page are stored, its checksum included.
pub(crate) fn stored_size(page: &[u8], flags: SpaceFlags) -> Result<usize, Malformed> {
    if !is_compressed(page, flags) {
        return Ok(page.len());
    }
    let size = usize::from(PageHeader(page).page_type().0 & !MARKER) * SIZE_UNIT;
    ensure(size > 0 && size < page.len(), "its compressed size is impossible")?;
    Ok(size)
}

/// Where the stream of a page in the older layout lies.
pub(crate) fn older_stream(page: &[u8]) -> Result<Range<usize>, Malformed> {
    let start =
        if PageHeader(page).page_type() == COMPRESSED { OLDER_STREAM } else { OLDER_ENCRYPTED_STREAM };
    let length = usize::from(read::<u16>(page, OLDER_LENGTH)?);
    slice(page, start, length)?;
    Ok(start..start + length)
}

fn older_algorithm(page: &[u8]) -> Result<Option<Compression>, Malformed> {
    let number = if PageHeader(page).page_type() == COMPRESSED {
        read::<u64>(page, OLDER_ALGORITHM)?
    } else {
        read::<u16>(page, OLDER_ENCRYPTED_ALGORITHM)?.into()
    };
    Ok(Compression::from_number(number))
}

fn has_length_byte(algorithm: Compression) -> bool {
    matches!(algorithm, Compression::Lz4 | Compression::Lzo | Compression::Snappy)
}

/// Where the stream of a `full_crc32` page ends, or the zeros after one that marks its own end.
fn stream_end(page: &[u8], size: usize, algorithm: Compression) -> usize {
    if !has_length_byte(algorithm) {
        return size - CRC_SIZE;
    }
    match usize::from(page[size - LONG_TAIL]) {
        0 => size - LONG_TAIL,
        low_byte => (size + low_byte).saturating_sub(SIZE_UNIT + LONG_TAIL),
    }
}

/// Replaces a compressed page, which is not encrypted any more, with what its stream holds.
pub(crate) fn expand(page: &mut [u8], flags: SpaceFlags) -> Result<(), Malformed> {
    let (algorithm, stream) = match flags.compression() {
        Some(algorithm) => (Some(algorithm), STREAM..stream_end(page, stored_size(page, flags)?, algorithm)),
        None => (older_algorithm(page)?, older_stream(page)?),
    };
    let stream = page.get(stream).ok_or(DAMAGED)?.to_vec();
    let length = decompress(algorithm.ok_or(DAMAGED)?, &stream, page);
    if length == Some(page.len()) { Ok(()) } else { Err(DAMAGED) }
}

/// Compresses a sealed page, unless that would not make it smaller. A `full_crc32` page still needs its
/// checksum afterwards.
pub(crate) fn shrink(page: &mut [u8], flags: SpaceFlags, afterwards: Afterwards) -> Result<(), Malformed> {
    let page_type = PageHeader(&*page).page_type();
    if matches!(page_type, PageType::ALLOCATED | PageType::SPACE_HEADER | PageType::DESCRIPTORS) {
        return Ok(());
    }
    // In the older layout each page names its algorithm, and zlib is the one that needs no plugin.
    let algorithm = flags.compression().unwrap_or(Compression::Zlib);
    let Some(stream) = compress(algorithm, page) else { return Ok(()) };
    let start = match afterwards {
        _ if flags.is_full_crc32() => STREAM,
        Afterwards::Written => OLDER_STREAM,
        Afterwards::Encrypted => OLDER_ENCRYPTED_STREAM,
    };
    let end = start + stream.len();
    let tail = if has_length_byte(algorithm) { LONG_TAIL } else { CRC_SIZE };
    let size = (end + tail).next_multiple_of(SIZE_UNIT);
    if size >= page.len() {
        return Ok(());
    }
    page[start..end].copy_from_slice(&stream);
    page[end..].fill(0);
    if flags.is_full_crc32() {
        if has_length_byte(algorithm) {
            page[size - LONG_TAIL] = (end + LONG_TAIL) as u8;
        }
        PageHeader(page).set_page_type(PageType(MARKER | (size / SIZE_UNIT) as u16));
        return Ok(());
    }
    write(page, OLDER_CHECKSUM, NO_CHECKSUM)?;
    write(page, OLDER_LENGTH, stream.len() as u16)?;
    match afterwards {
        Afterwards::Written => {
            PageHeader(&mut *page).set_page_type(COMPRESSED);
            write(page, OLDER_ALGORITHM, algorithm as u64)
        }
        Afterwards::Encrypted => {
            PageHeader(&mut *page).set_page_type(COMPRESSED_ENCRYPTED);
            write(page, OLDER_ENCRYPTED_ALGORITHM, algorithm as u16)
        }
    }
}
