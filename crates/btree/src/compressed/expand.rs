//! From a compressed frame to an ordinary index page.

use recover_format::page::{IndexPage, PageHeader, TRAILER, compact};
use recover_format::{Malformed, Reader, ensure, slice, slice_mut, write};
use zlib_rs::{Inflate, InflateFlush, Status};

use super::fields::{self, Number};
use super::frame::{Apart, ENTRY_SIZE, FIRST_HEAP_NUMBER, FORMAT, HEADERS, IS_MARKED, ORIGIN, OWNS_SLOT};
use crate::blob::LARGEST_WINDOW_BITS;
use crate::{DELETE_MARK, MINIMUM_RECORD, Record, RecordLayout, Span};

const FIXED: usize = FORMAT.header_size();
/// Two bytes for each of at most 1,024 fields.
const LONGEST_DESCRIPTION: usize = 2 * 1024 + 2;
const DAMAGED: Malformed = Malformed("it cannot be decompressed");

struct Expander<'a> {
    page: &'a mut [u8],
    layout: RecordLayout,
    apart: Apart,
    /// The origins of all records, freed ones too, by heap number.
    origins: Vec<usize>,
    spans: Vec<Span>,
}

/// Fills `page` from `frame`, which has its physical size.
pub(crate) fn expand(frame: &[u8], page: &mut [u8]) -> Result<(), Malformed> {
    let header = IndexPage(frame);
    let count = usize::from(header.heap_count()).checked_sub(FIRST_HEAP_NUMBER).ok_or(DAMAGED)?;
    ensure(ENTRY_SIZE * count < frame.len() - HEADERS, DAMAGED.0)?;
    let (rest, directory) = frame.split_at(frame.len() - ENTRY_SIZE * count);
    let directory: Vec<_> =
        directory.as_chunks().0.iter().rev().map(|entry| u16::from_be_bytes(*entry)).collect();
    let (live, freed) = directory.split_at_checked(header.record_count().into()).ok_or(DAMAGED)?;
    let top = usize::from(header.heap_top());
    ensure((FORMAT.heap_start()..page.len() - TRAILER).contains(&top), DAMAGED.0)?;
    let origins = sorted_origins(&directory);
    let is_spread = origins.array_windows().all(|[left, right]| left + FIXED <= *right);
    ensure(
        is_spread && origins.iter().all(|origin| (FORMAT.heap_start() + FIXED..=top).contains(origin)),
        DAMAGED.0,
    )?;

    let mut stream = vec![0; LONGEST_DESCRIPTION + page.len()];
    let Inflated { description_end, heap_end, consumed } =
        inflate(&rest[HEADERS..], &mut stream).ok_or(DAMAGED)?;
    let (layout, apart) = fields::parse(&stream[..description_end], header.level())?;
    page.fill(0);
    IndexPage(&mut *page).create(FORMAT)?;
    page[..HEADERS].copy_from_slice(&frame[..HEADERS]);
    let mut expander = Expander { page, layout, apart, origins, spans: Vec::new() };
    expander.number_records()?;
    expander.read_heap(&stream[description_end..heap_end])?;
    expander.read_log(&rest[HEADERS + consumed..])?;
    expander.read_arrays(rest, freed)?;
    link_records(expander.page, live, freed)
}

fn origin_of(entry: u16) -> usize {
    usize::from(entry & ORIGIN)
}

/// Heap numbers ascend with the address, so this is their order too.
fn sorted_origins(entries: &[u16]) -> Vec<usize> {
    let mut origins: Vec<_> = entries.iter().copied().map(origin_of).collect();
    origins.sort_unstable();
    origins
}

/// The bounds of a decompressed stream.
struct Inflated {
    description_end: usize,
    heap_end: usize,
    /// The length of the stream in the frame. The log starts there.
    consumed: usize,
}

fn inflate(input: &[u8], output: &mut [u8]) -> Option<Inflated> {
    let mut inflater = Inflate::new(true, LARGEST_WINDOW_BITS);
    let mut step = |inflater: &mut Inflate, flush| {
        let input = &input[inflater.total_in() as usize..];
        let output = &mut output[inflater.total_out() as usize..];
        inflater.decompress(input, output, flush).ok()
    };
    // The first stop is after the zlib header, and the second after the first block.
    step(&mut inflater, InflateFlush::Block)?;
    step(&mut inflater, InflateFlush::Block)?;
    let description_end = inflater.total_out() as usize;
    if step(&mut inflater, InflateFlush::Finish)? != Status::StreamEnd
        || description_end > LONGEST_DESCRIPTION
    {
        return None;
    }
    let heap_end = inflater.total_out() as usize;
    Some(Inflated { description_end, heap_end, consumed: inflater.total_in() as usize })
}

impl Expander<'_> {
    fn status(&self) -> u8 {
        if self.apart == Apart::Child { compact::NODE_POINTER } else { compact::LEAF }
    }

    /// The fixed header of a record before it has its number, its link and its marks.
    fn blank_header(&self) -> [u8; FIXED] {
        let mut header = compact::reversed_header(self.status(), 0);
        header.reverse();
        header
    }

    fn number_records(&mut self) -> Result<(), Malformed> {
        let header = self.blank_header();
        for (origin, number) in self.origins.iter().zip(FIRST_HEAP_NUMBER as u16..) {
            slice_mut(self.page, origin - FIXED, FIXED)?.copy_from_slice(&header);
            FORMAT.set_heap_number(self.page, *origin, number)?;
        }
        Ok(())
    }

    fn split(&mut self, origin: usize) -> Result<(), Malformed> {
        self.layout.split(Record { bytes: self.page, origin }, &mut self.spans)
    }

    /// Copies the data of the record at `origin` from `source`, and returns where they end.
    fn read_data(&mut self, origin: usize, source: &mut Reader<'_>) -> Result<usize, Malformed> {
        self.split(origin)?;
        let mut end = origin;
        for part in self.apart.streamed(&self.spans) {
            ensure(part.start <= part.end, DAMAGED.0)?;
            slice_mut(self.page, origin + part.start, part.len())?.copy_from_slice(source.bytes(part.len())?);
            end = origin + part.end;
        }
        Ok(end)
    }

    /// The stream has the records that were there when the page was last compressed.
    fn read_heap(&mut self, stream: &[u8]) -> Result<(), Malformed> {
        let mut source = Reader::new(stream);
        let mut position = FORMAT.heap_start();
        for index in 0..self.origins.len() {
            let origin = self.origins[index];
            let gap = (origin - FIXED).checked_sub(position).ok_or(DAMAGED)?.min(source.rest().len());
            self.page[position..position + gap].copy_from_slice(source.bytes(gap)?);
            if source.is_empty() {
                return Ok(());
            }
            position =
                if self.apart == Apart::Nothing { origin } else { self.read_data(origin, &mut source)? };
        }
        slice_mut(self.page, position, source.rest().len())?.copy_from_slice(source.rest());
        Ok(())
    }

    /// The log has those that the server has added or changed since.
    fn read_log(&mut self, log: &[u8]) -> Result<(), Malformed> {
        let longest_header = self.layout.core_null_bytes + 2 * self.layout.fields.len();
        let mut source = Reader::new(log);
        let mut header = Vec::new();
        loop {
            if source.rest().first() == Some(&0) {
                return Ok(());
            }
            let code = Number::read(&mut source)?.value;
            let origin = *self.origins.get((code >> 1).wrapping_sub(1)).ok_or(DAMAGED)?;
            // An odd code wipes a freed record, whose data nobody reads.
            if code & 1 == 0 {
                // The header is logged nearest byte first, and only parsing it tells where it ends.
                header.clear();
                header.extend(source.rest().iter().take(longest_header).rev());
                header.extend(self.blank_header());
                let variable =
                    &header[self.layout.extent(&header, header.len(), None)?.start..header.len() - FIXED];
                source.bytes(variable.len())?;
                slice_mut(self.page, (origin - FIXED).wrapping_sub(variable.len()), variable.len())?
                    .copy_from_slice(variable);
                self.read_data(origin, &mut source)?;
            }
        }
    }

    /// Puts back what is kept apart from the stream. `arrays` ends where the directory starts.
    fn read_arrays(&mut self, arrays: &[u8], freed: &[u16]) -> Result<(), Malformed> {
        if self.apart == Apart::Nothing {
            return Ok(());
        }
        let freed = sorted_origins(freed);
        let mut own = arrays.len();
        let mut references = own.checked_sub(self.origins.len() * self.apart.size()).ok_or(DAMAGED)?;
        for index in 0..self.origins.len() {
            let origin = self.origins[index];
            if freed.binary_search(&origin).is_ok() {
                own -= self.apart.size();
                continue;
            }
            self.split(origin)?;
            for (position, part) in self.apart.ranges(&self.spans).enumerate() {
                let end = if position == 0 { &mut own } else { &mut references };
                *end = end.checked_sub(part.len()).ok_or(DAMAGED)?;
                let target = slice_mut(self.page, origin + part.start, part.len())?;
                target.copy_from_slice(slice(arrays, *end, part.len())?);
            }
        }
        Ok(())
    }
}

/// Derives the links, the marks and the sparse directory from the dense one.
fn link_records(page: &mut [u8], live: &[u16], freed: &[u16]) -> Result<(), Malformed> {
    let has_minimum = IndexPage(&*page).level() > 0 && PageHeader(&*page).previous().is_none();
    let mut index = IndexPage(page);
    let mut previous = FORMAT.infimum();
    let mut slot = 1;
    let mut owned = 1u8;
    for (position, entry) in live.iter().enumerate() {
        let origin = origin_of(*entry);
        let marks = if entry & IS_MARKED == 0 { 0 } else { DELETE_MARK }
            | if has_minimum && position == 0 { MINIMUM_RECORD } else { 0 };
        write(index.0, origin - FIXED, marks)?;
        FORMAT.set_next(index.0, previous, origin)?;
        if entry & OWNS_SLOT != 0 {
            FORMAT.set_owned(index.0, origin, std::mem::take(&mut owned))?;
            index.set_slot(slot, origin)?;
            slot += 1;
        }
        previous = origin;
        owned = owned.saturating_add(1);
    }
    FORMAT.set_next(index.0, previous, FORMAT.supremum())?;
    FORMAT.set_owned(index.0, FORMAT.supremum(), owned)?;
    index.set_slot(slot, FORMAT.supremum())?;
    ensure(usize::from(index.slot_count()) == slot + 1, DAMAGED.0)?;
    for [entry, next] in freed.array_windows() {
        FORMAT.set_next(index.0, origin_of(*entry), origin_of(*next))?;
    }
    Ok(())
}
