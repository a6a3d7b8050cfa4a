//! From a freshly packed index page to a compressed frame.

use recover_format::Malformed;
use recover_format::page::IndexPage;
use zlib_rs::{Deflate, DeflateConfig, DeflateFlush, Status};

use super::{Apart, FORMAT, IS_MARKED, OWNS_SLOT, fields};
use crate::{DELETE_MARK, Record, Tree, TreeKind};

const HEADERS: usize = IndexPage::<()>::HEADER_END;
/// The lowest at which this zlib searches as thoroughly as the server's does at its default of 6.
const ZLIB_LEVEL: i32 = 7;

/// Fills `frame`, which has its physical size. False if the page does not fit.
///
/// The records of `page` lie in key order without gaps.
pub(crate) fn shrink(tree: &Tree, page: &[u8], frame: &mut [u8]) -> Result<bool, Malformed> {
    let (layout, index) = (&tree.layout, IndexPage(page));
    let apart = match tree.kind {
        _ if index.level() > 0 => Apart::Child,
        TreeKind::Clustered => Apart::SystemFields(layout.key_fields),
        _ => Apart::Nothing,
    };
    // The arrays below the directory, with their entries in the order in which they run down from the end.
    let mut arrays: [Vec<&[u8]>; 2] = Default::default();
    let (mut directory, mut heap, mut spans) = (Vec::new(), Vec::with_capacity(page.len()), Vec::new());
    let (mut origin, mut header_size) = (FORMAT.infimum(), 0);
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
        apart
            .ranges(&spans)
            .enumerate()
            .for_each(|(position, part)| arrays[position.min(1)].push(&record.data()[part]));
        let owns = if FORMAT.owned(page, origin)? > 0 { OWNS_SLOT } else { 0 };
        directory.push(
            (origin as u16 | owns | if layout.info_bits(record) & DELETE_MARK == 0 { 0 } else { IS_MARKED })
                .to_be_bytes(),
        );
    }
    frame.fill(0);
    frame[..HEADERS].copy_from_slice(&page[..HEADERS]);
    let mut end = frame.len();
    for entry in directory.iter().map(|entry| &entry[..]).chain(arrays.into_iter().flatten()) {
        let Some(start) = end.checked_sub(entry.len()).filter(|start| *start > HEADERS) else {
            return Ok(false);
        };
        frame[start..end].copy_from_slice(entry);
        end = start;
    }
    // One zero must remain, to end the log.
    let (room, description) = (&mut frame[HEADERS..end - 1], fields::describe(layout, apart));
    if deflate(&description, &heap, page.len(), room).is_some() {
        return Ok(true);
    }
    if directory.len() != 1 {
        return Ok(false);
    }
    // The server promises room for a lone record only in the log, where nothing is added to its size.
    room.fill(0);
    heap[..header_size].reverse();
    heap.insert(0, 1 << 1);
    let log = deflate(&description, &[], page.len(), room)
        .and_then(|length| room.get_mut(length..length + heap.len()));
    Ok(log.map(|log| log.copy_from_slice(&heap)).is_some())
}

/// The server reads the description as exactly one block, and refuses a window larger than a page.
fn deflate(description: &[u8], heap: &[u8], page_size: usize, output: &mut [u8]) -> Option<usize> {
    let config = DeflateConfig {
        window_bits: page_size.ilog2().min(15) as i32,
        mem_level: 9,
        ..DeflateConfig::new(ZLIB_LEVEL)
    };
    let mut deflater = Deflate::new_with_config(config);
    deflater.compress(description, output, DeflateFlush::FullFlush).ok()?;
    let rest = output.get_mut(deflater.total_out() as usize..).filter(|rest| !rest.is_empty())?;
    (deflater.compress(heap, rest, DeflateFlush::Finish).ok()? == Status::StreamEnd)
        .then(|| deflater.total_out() as usize)
}
