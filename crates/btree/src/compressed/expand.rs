//! From a compressed frame to an ordinary index page.

use recover_format::page::{IndexPage, PageHeader, TRAILER};
use recover_format::{Malformed, Reader, ensure, slice, slice_mut, write};
use zlib_rs::{Inflate, InflateFlush, Status};

use super::{Apart, FORMAT, IS_MARKED, OFFSET, OWNS_SLOT, fields};
use crate::{DELETE_MARK, MINIMUM_RECORD, Record, RecordLayout, Span};

const HEADERS: usize = IndexPage::<()>::HEADER_END;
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
    let count = usize::from(header.heap_count())
        .checked_sub(2)
        .filter(|count| 2 * count < frame.len() - HEADERS)
        .ok_or(DAMAGED)?;
    let (rest, directory) = frame.split_at(frame.len() - 2 * count);
    let directory: Vec<_> =
        directory.as_chunks().0.iter().rev().map(|entry| u16::from_be_bytes(*entry)).collect();
    let (live, top) = (usize::from(header.record_count()), usize::from(header.heap_top()));
    ensure(live <= count && (FORMAT.heap_start()..page.len() - TRAILER).contains(&top), DAMAGED.0)?;
    let mut origins: Vec<_> = directory.iter().map(|entry| usize::from(entry & OFFSET)).collect();
    origins.sort_unstable();
    let is_spread = origins.array_windows().all(|[left, right]| left + FIXED <= *right);
    ensure(
        is_spread && origins.iter().all(|origin| (FORMAT.heap_start() + FIXED..=top).contains(origin)),
        DAMAGED.0,
    )?;

    let mut stream = vec![0; LONGEST_DESCRIPTION + page.len()];
    let (described, inflated, consumed) = inflate(&rest[HEADERS..], &mut stream).ok_or(DAMAGED)?;
    let (layout, apart) = fields::parse(&stream[..described], header.level() == 0)?;
    page.fill(0);
    IndexPage(&mut *page).create(FORMAT)?;
    page[..HEADERS].copy_from_slice(&frame[..HEADERS]);
    let mut expander = Expander { page, layout, apart, origins, spans: Vec::new() };
    expander.number_records()?;
    expander.read_heap(&stream[described..inflated])?;
    expander.read_log(&rest[HEADERS + consumed..])?;
    expander.read_arrays(rest, &directory[live..])?;
    link_records(expander.page, &directory[..live], &directory[live..])
}

/// Returns where the description ends, where the heap ends, and how many bytes the stream had.
fn inflate(input: &[u8], output: &mut [u8]) -> Option<(usize, usize, usize)> {
    let mut inflater = Inflate::new(true, 15);
    let mut step = |flush| {
        let (consumed, produced) = (inflater.total_in() as usize, inflater.total_out() as usize);
        let status = inflater.decompress(&input[consumed..], &mut output[produced..], flush).ok()?;
        Some((status, inflater.total_in() as usize, inflater.total_out() as usize))
    };
    // The first stop is after the zlib header, and the second after the first block.
    step(InflateFlush::Block)?;
    let (_, _, described) = step(InflateFlush::Block)?;
    let (status, consumed, inflated) = step(InflateFlush::Finish)?;
    (status == Status::StreamEnd && described <= LONGEST_DESCRIPTION)
        .then_some((described, inflated, consumed))
}

impl Expander<'_> {
    fn status(&self) -> u8 {
        (self.apart == Apart::Child).into()
    }

    fn number_records(&mut self) -> Result<(), Malformed> {
        let status = u16::from(self.status());
        self.origins
            .iter()
            .zip(2..)
            .try_for_each(|(origin, number)| write(self.page, origin - 4, number << 3 | status))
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
        let (mut source, mut position) = (Reader::new(stream), FORMAT.heap_start());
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

    fn read_log(&mut self, log: &[u8]) -> Result<(), Malformed> {
        let longest_header = self.layout.core_null_bytes + 2 * self.layout.fields.len();
        let (mut source, mut header) = (Reader::new(log), Vec::new());
        loop {
            let code = match usize::from(source.fixed::<u8>()?) {
                0 => return Ok(()),
                first @ 0x80.. => (first & 0x7F) << 8 | usize::from(source.fixed::<u8>()?),
                code => code,
            };
            let origin = *self.origins.get((code >> 1).wrapping_sub(1)).ok_or(DAMAGED)?;
            // An odd code wipes a freed record, whose data nobody reads.
            if code & 1 == 0 {
                // The header is logged nearest byte first, and only parsing it tells where it ends.
                header.clear();
                header.extend(source.rest().iter().take(longest_header).rev());
                header.extend([0, 0, self.status(), 0, 0]);
                let variable =
                    &header[self.layout.extent(&header, header.len(), None)?.start..header.len() - FIXED];
                source.bytes(variable.len())?;
                slice_mut(self.page, (origin - FIXED).wrapping_sub(variable.len()), variable.len())?
                    .copy_from_slice(variable);
                self.read_data(origin, &mut source)?;
            }
        }
    }

    /// `arrays` ends where the directory starts.
    fn read_arrays(&mut self, arrays: &[u8], freed: &[u16]) -> Result<(), Malformed> {
        if self.apart == Apart::Nothing {
            return Ok(());
        }
        let mut freed: Vec<_> = freed.iter().map(|entry| usize::from(entry & OFFSET)).collect();
        freed.sort_unstable();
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
                slice_mut(self.page, origin + part.start, part.len())?.copy_from_slice(slice(
                    arrays,
                    *end,
                    part.len(),
                )?);
            }
        }
        Ok(())
    }
}

/// Derives the links, the marks and the sparse directory from the dense one.
fn link_records(page: &mut [u8], live: &[u16], freed: &[u16]) -> Result<(), Malformed> {
    let has_minimum = IndexPage(&*page).level() > 0 && PageHeader(&*page).previous().is_none();
    let mut index = IndexPage(page);
    let (mut previous, mut slot, mut owned) = (FORMAT.infimum(), 1, 1u8);
    for (position, entry) in live.iter().enumerate() {
        let origin = usize::from(entry & OFFSET);
        let marks = if entry & IS_MARKED == 0 { 0 } else { DELETE_MARK }
            | if has_minimum && position == 0 { MINIMUM_RECORD } else { 0 };
        write(index.0, origin - FIXED, marks)?;
        FORMAT.set_next(index.0, previous, origin)?;
        if entry & OWNS_SLOT != 0 {
            FORMAT.set_owned(index.0, origin, std::mem::take(&mut owned))?;
            index.set_slot(slot, origin)?;
            slot += 1;
        }
        (previous, owned) = (origin, owned.saturating_add(1));
    }
    FORMAT.set_next(index.0, previous, FORMAT.supremum())?;
    FORMAT.set_owned(index.0, FORMAT.supremum(), owned)?;
    index.set_slot(slot, FORMAT.supremum())?;
    ensure(usize::from(index.slot_count()) == slot + 1, DAMAGED.0)?;
    freed.array_windows().try_for_each(|[entry, next]| {
        FORMAT.set_next(index.0, usize::from(entry & OFFSET), usize::from(next & OFFSET))
    })
}
