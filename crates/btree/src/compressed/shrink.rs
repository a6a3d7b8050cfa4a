//! From a freshly packed index page to a compressed frame.

use recover_format::Malformed;
use recover_format::page::IndexPage;
use zlib_rs::{Deflate, DeflateConfig, DeflateFlush, Status};

use super::fields;
use super::frame::{Apart, FIRST_HEAP_NUMBER, FORMAT, HEADERS, IS_MARKED, OWNS_SLOT};
use crate::blob::LARGEST_WINDOW_BITS;
use crate::{DELETE_MARK, Record, RecordLayout, TreeKind};

/// The lowest at which this zlib searches as thoroughly as the server's does at its default of 6.
const ZLIB_LEVEL: i32 = 7;
/// The highest, which the server uses too.
const ZLIB_MEMORY_LEVEL: i32 = 9;

/// Fills `frame`, which has its physical size. False if the page does not fit.
///
/// The records of `page` lie in key order without gaps.
pub(crate) fn shrink(
    layout: &RecordLayout,
    kind: TreeKind,
    page: &[u8],
    frame: &mut [u8],
) -> Result<bool, Malformed> {
    let index = IndexPage(page);
    let apart = match kind {
        _ if index.level() > 0 => Apart::Child,
        TreeKind::Clustered => Apart::SystemFields(layout.key_fields),
        _ => Apart::Nothing,
    };
    // The three arrays, each in the order in which its entries run down from the end.
    let mut directory = Vec::new();
    let mut by_heap_number = Vec::new();
    let mut references = Vec::new();
    let mut heap = Vec::with_capacity(page.len());
    let mut spans = Vec::new();
    let mut origin = FORMAT.infimum();
    let mut header_size = 0;
    for _ in 0..index.record_count() {
        origin = FORMAT.next(page, origin)?;
        let record = Record { bytes: page, origin };
        let header = &page[layout.extent(page, origin, None)?.start..origin - FORMAT.header_size()];
        layout.split(record, &mut spans)?;
        header_size = header.len();
        heap.extend_from_slice(header);
        for part in apart.streamed(&spans) {
            heap.extend_from_slice(
                record.data().get(part).ok_or(Malformed("an off-page field is too short"))?,
            );
        }
        for (position, part) in apart.ranges(&spans).enumerate() {
            let array = if position == 0 { &mut by_heap_number } else { &mut references };
            array.push(&record.data()[part]);
        }
        let owns = if FORMAT.owned(page, origin)? > 0 { OWNS_SLOT } else { 0 };
        let mark = if layout.info_bits(record) & DELETE_MARK != 0 { IS_MARKED } else { 0 };
        directory.push((origin as u16 | owns | mark).to_be_bytes());
    }
    frame.fill(0);
    frame[..HEADERS].copy_from_slice(&page[..HEADERS]);
    let mut end = frame.len();
    for entry in directory.iter().map(|entry| &entry[..]).chain(by_heap_number).chain(references) {
        if end <= HEADERS + entry.len() {
            return Ok(false);
        }
        frame[end - entry.len()..end].copy_from_slice(entry);
        end -= entry.len();
    }
    // One zero must remain, to end the log.
    let room = &mut frame[HEADERS..end - 1];
    let description = fields::describe(layout, apart);
    if deflate(&description, &heap, page.len(), room).is_some() {
        return Ok(true);
    }
    if directory.len() != 1 {
        return Ok(false);
    }
    // The server promises room for a lone record only in the log, where nothing is added to its size.
    let mut entry = heap;
    entry[..header_size].reverse();
    entry.insert(0, 2 * (FIRST_HEAP_NUMBER as u8 - 1));
    room.fill(0);
    let Some(length) = deflate(&description, &[], page.len(), room) else { return Ok(false) };
    let Some(log) = room.get_mut(length..length + entry.len()) else { return Ok(false) };
    log.copy_from_slice(&entry);
    Ok(true)
}

/// Returns the length of the stream, if it fits `output`. The server reads the description as exactly one
/// block, and refuses a window larger than a page.
fn deflate(description: &[u8], heap: &[u8], page_size: usize, output: &mut [u8]) -> Option<usize> {
    let config = DeflateConfig {
        window_bits: page_size.ilog2().min(LARGEST_WINDOW_BITS.into()) as i32,
        mem_level: ZLIB_MEMORY_LEVEL,
        ..DeflateConfig::new(ZLIB_LEVEL)
    };
    let mut deflater = Deflate::new_with_config(config);
    deflater.compress(description, output, DeflateFlush::FullFlush).ok()?;
    let rest = output.get_mut(deflater.total_out() as usize..)?;
    if rest.is_empty() || deflater.compress(heap, rest, DeflateFlush::Finish).ok()? != Status::StreamEnd {
        return None;
    }
    Some(deflater.total_out() as usize)
}
