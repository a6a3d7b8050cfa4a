//! `PAGE_COMPRESSED`: a whole page as one stream at the start of its place in the file.

use std::io::{Read, Write};

use recover_format::checksum::NO_CHECKSUM;
use recover_format::page::{PageHeader, PageType};
use recover_format::{Compression, Malformed, SpaceFlags, ensure, read, slice, write};

/// In a `full_crc32` file the page type has this bit, and below it the stored size in units of 256 bytes.
const MARKER: u16 = 0x8000;
const STREAM: usize = 26;
/// The types of the older layout.
const COMPRESSED: PageType = PageType(34354);
pub(crate) const COMPRESSED_ENCRYPTED: PageType = PageType(37401);
const OLDER_LENGTH: usize = 38;
/// Enough for the dictionary of any xz preset.
const XZ_MEMORY_KIB: u32 = 80 << 10;
/// The lowest at which this zlib searches as thoroughly as the server's does at its default of 6.
const ZLIB_LEVEL: i32 = 7;

const DAMAGED: Malformed = Malformed("it cannot be decompressed");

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
    let size = usize::from(PageHeader(page).page_type().0 & !MARKER) << 8;
    ensure(size > 0 && size < page.len(), "its compressed size is impossible").map(|()| size)
}

/// Where the stream of a page in the older layout lies.
pub(crate) fn older_stream(page: &[u8]) -> Result<std::ops::Range<usize>, Malformed> {
    let start = if PageHeader(page).page_type() == COMPRESSED { 40 } else { 42 };
    let length = usize::from(read::<u16>(page, OLDER_LENGTH)?);
    slice(page, start, length).map(|_| start..start + length)
}

/// The streams that do not mark their own end have it noted before the checksum.
fn has_length_byte(algorithm: Compression) -> bool {
    matches!(algorithm, Compression::Lz4 | Compression::Lzo | Compression::Snappy)
}

pub(crate) fn expand(page: &mut [u8], flags: SpaceFlags) -> Result<(), Malformed> {
    let (algorithm, stream) = if let Some(algorithm) = flags.compression() {
        let size = stored_size(page, flags)?;
        let end = match usize::from(page[size - 5]) {
            _ if !has_length_byte(algorithm) => size - 4,
            0 => size - 5,
            low => (size + low).saturating_sub(261),
        };
        (Some(algorithm), STREAM..end)
    } else {
        let number = if PageHeader(&*page).page_type() == COMPRESSED {
            read(page, 26)?
        } else {
            read::<u16>(page, 40)?.into()
        };
        (Compression::from_number(number), older_stream(page)?)
    };
    let stream = page.get(stream).ok_or(DAMAGED)?.to_vec();
    let length = decompress(algorithm.ok_or(DAMAGED)?, &stream, page);
    if length == Some(page.len()) { Ok(()) } else { Err(DAMAGED) }
}

fn decompress(algorithm: Compression, stream: &[u8], page: &mut [u8]) -> Option<usize> {
    let mut fill = |reader: &mut dyn Read| reader.read_exact(page).ok().map(|()| page.len());
    match algorithm {
        Compression::Lzma => fill(&mut lzma_rust2::XzReader::new_mem_limit(stream, false, XZ_MEMORY_KIB)),
        Compression::Bzip2 => fill(&mut bzip2::bufread::BzDecoder::new(stream)),
        Compression::Zlib => {
            let (expanded, code) = zlib_rs::decompress_slice(page, stream, zlib_rs::InflateConfig::default());
            (code == zlib_rs::ReturnCode::Ok).then_some(expanded.len())
        }
        Compression::Lz4 => lz4_flex::block::decompress_into(stream, page).ok(),
        Compression::Lzo => lzokay::decompress::decompress(stream, page).ok(),
        Compression::Snappy => snap::raw::Decoder::new().decompress(stream, page).ok(),
    }
}

fn compress(algorithm: Compression, page: &[u8]) -> Option<Vec<u8>> {
    match algorithm {
        Compression::Zlib => {
            let mut stream = vec![0; page.len()];
            let (written, code) =
                zlib_rs::compress_slice(&mut stream, page, zlib_rs::DeflateConfig::new(ZLIB_LEVEL));
            (code == zlib_rs::ReturnCode::Ok).then(|| written.to_vec())
        }
        Compression::Lz4 => Some(lz4_flex::block::compress(page)),
        Compression::Lzo => lzokay::compress::compress(page).ok(),
        Compression::Snappy => snap::raw::Encoder::new().compress_vec(page).ok(),
        Compression::Lzma => {
            let mut options = lzma_rust2::XzOptions::with_preset(6);
            options.lzma_options.dict_size = page.len() as u32;
            options.set_check_sum_type(lzma_rust2::CheckType::None);
            let mut writer = lzma_rust2::XzWriter::new(Vec::new(), options).ok()?;
            writer.write_all(page).ok()?;
            writer.finish().ok()
        }
        Compression::Bzip2 => {
            let mut writer = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
            writer.write_all(page).ok()?;
            writer.finish().ok()
        }
    }
}

/// Compresses a sealed page, unless that would not make it smaller. A `full_crc32` page still needs its
/// checksum afterwards.
pub(crate) fn shrink(page: &mut [u8], flags: SpaceFlags, will_be_encrypted: bool) -> Result<(), Malformed> {
    let page_type = PageHeader(&*page).page_type();
    if matches!(page_type, PageType::ALLOCATED | PageType::SPACE_HEADER | PageType::DESCRIPTORS) {
        return Ok(());
    }
    // In the older layout each page names its algorithm, and zlib is the one that needs no plugin.
    let algorithm = flags.compression().unwrap_or(Compression::Zlib);
    let Some(stream) = compress(algorithm, page) else { return Ok(()) };
    let start = if flags.is_full_crc32() {
        STREAM
    } else if will_be_encrypted {
        42
    } else {
        40
    };
    let end = start + stream.len();
    let size = (end + 4 + usize::from(has_length_byte(algorithm))).next_multiple_of(256);
    if size >= page.len() {
        return Ok(());
    }
    page[start..end].copy_from_slice(&stream);
    page[end..].fill(0);
    if flags.is_full_crc32() {
        if has_length_byte(algorithm) {
            page[size - 5] = (end + 5) as u8;
        }
        PageHeader(page).set_page_type(PageType(MARKER | (size >> 8) as u16));
        return Ok(());
    }
    write(page, 0, NO_CHECKSUM)?;
    write(page, OLDER_LENGTH, stream.len() as u16)?;
    PageHeader(&mut *page).set_page_type(if will_be_encrypted { COMPRESSED_ENCRYPTED } else { COMPRESSED });
    if will_be_encrypted { write(page, 40, algorithm as u16) } else { write(page, 26, algorithm as u64) }
}
