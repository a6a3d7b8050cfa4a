//! The six libraries that `innodb_compression_algorithm` chooses from.

use std::io::{Read, Write};

use recover_format::Compression;

/// Enough for the dictionary of any xz preset.
const XZ_MEMORY_KIB: u32 = 80 << 10;
const XZ_PRESET: u32 = 6;
/// The lowest at which this zlib searches as thoroughly as the server's does at its default of 6.
const ZLIB_LEVEL: i32 = 7;

/// Expands `stream` into `page`, and returns how many bytes that gave. `None` if the stream is damaged.
pub(crate) fn decompress(algorithm: Compression, stream: &[u8], page: &mut [u8]) -> Option<usize> {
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

/// `None` if the library gives up, as zlib does on a page that would grow.
pub(crate) fn compress(algorithm: Compression, page: &[u8]) -> Option<Vec<u8>> {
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
            let mut options = lzma_rust2::XzOptions::with_preset(XZ_PRESET);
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
