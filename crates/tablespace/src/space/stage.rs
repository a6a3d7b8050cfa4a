//! Encoding changed pages, and writing them to where they are staged.

use std::cell::RefCell;
use std::sync::atomic::Ordering;

use recover_format::PageNumber;
use recover_format::checksum::{crc, crc_append, is_zero};

use super::Space;
use crate::Result;
use crate::codec::{Fault, Origin};
use crate::staging::Slot;

impl Space {
    /// Stages plain pages, given in ascending order.
    pub fn stage(&self, pages: &[(PageNumber, &[u8])]) -> Result<()> {
        let codec = self.codec()?;
        let ends_with_crc = codec.flags.is_full_crc32() && !codec.flags.is_page_compressed();
        self.stage_with(pages, codec.flags.physical_size(), Origin::Ours, |number, page| {
            codec.encode(self.id.page(number), page)?;
            Ok(match page.last_chunk().filter(|_| ends_with_crc) {
                Some(of_the_rest) => crc_append(u32::from_be_bytes(*of_the_rest), of_the_rest),
                None => crc(page),
            })
        })
    }

    /// Stages pages in their stored form, as a server or a backup wrote them.
    pub(crate) fn stage_stored(&self, pages: &[(PageNumber, &[u8])]) -> Result<()> {
        self.stage_with(pages, self.flags()?.physical_size(), Origin::Server, |_, page| Ok(crc(page)))
    }

    /// Moves a page that is staged already.
    pub(crate) fn stage_again(&self, number: PageNumber, stored: &[u8]) -> Result<()> {
        self.stage_with(&[(number, stored)], self.flags()?.physical_size(), Origin::Ours, |_, page| {
            Ok(crc(page))
        })
    }

    /// The slot of each page: the one that it has, or else a new one.
    fn find_slots(&self, numbers: impl Iterator<Item = PageNumber>) -> Vec<u32> {
        let staged = self.staged.lock();
        let known: Vec<_> = numbers.map(|number| staged.get(&number).and_then(|slot| slot.index)).collect();
        let mut fresh =
            self.shared.staging.reserve(known.iter().filter(|slot| slot.is_none()).count() as u32)..;
        known.into_iter().filter_map(|slot| slot.or_else(|| fresh.next())).collect()
    }

    /// `encode` returns the CRC of what it has made of a page.
    fn stage_with(
        &self,
        pages: &[(PageNumber, &[u8])],
        size: usize,
        origin: Origin,
        encode: impl Fn(PageNumber, &mut [u8]) -> Result<u32, Fault>,
    ) -> Result<()> {
        /// Small enough to stay in the processor's cache between encoding and writing.
        const BUFFER_SIZE: usize = 256 << 10;
        thread_local!(static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; BUFFER_SIZE]));
        let (staging, replacement) = (&self.shared.staging, self.replacement_in_use());
        let (slot_size, numbers) = (staging.slot_size as usize, pages.iter().map(|(number, _)| *number));
        let positions = match replacement {
            Some(_) => numbers.map(|number| number.0).collect(),
            None => self.find_slots(numbers),
        };
        let placed: Vec<_> = positions.into_iter().zip(pages).collect();
        let mut slots = Vec::with_capacity(pages.len());
        BUFFER.with_borrow_mut(|buffer| {
            let runs = placed.chunk_by(|left, right| left.0.checked_add(1) == Some(right.0));
            runs.flat_map(|run| run.chunks(BUFFER_SIZE / slot_size)).try_for_each(|run| {
                for ((position, (number, page)), target) in run.iter().zip(buffer.chunks_exact_mut(slot_size))
                {
                    target[..size].copy_from_slice(&page[..size]);
                    target[size..].fill(0);
                    let crc =
                        encode(*number, &mut target[..size]).map_err(|fault| self.fault(*number, fault))?;
                    let index = replacement.is_none().then_some(*position);
                    slots.push((*number, Slot { index, crc, origin }));
                }
                let (first, bytes) = (run[0].0, &buffer[..run.len() * slot_size]);
                match replacement {
                    Some(replacement) => self.write_replacement(replacement, PageNumber(first), bytes),
                    None => Ok(staging.write(first, bytes)?),
                }
            })
        })?;
        self.staged.lock().extend(slots);
        Ok(())
    }

    /// Stores the staged pages again if encryption was turned on or off after they were staged.
    pub(crate) fn restage(&self) -> Result<()> {
        if self.has_stale_pages.swap(false, Ordering::Relaxed) {
            let numbers: Vec<_> = self.staged.lock().keys().copied().collect();
            let mut page = vec![0; self.shared.page_size.bytes()];
            for number in numbers {
                self.read_stored(number, &mut [&mut page])?;
                if !is_zero(&page) {
                    self.decode(number, &mut page)?;
                    self.stage(&[(number, &page)])?;
                }
            }
        }
        Ok(())
    }

    /// Forgets the staged version of a page that has been freed.
    pub fn unstage(&self, number: PageNumber) {
        self.staged.lock().remove(&number);
        self.replacement_in_use().iter().for_each(|replacement| replacement.note_freed(number));
    }
}
