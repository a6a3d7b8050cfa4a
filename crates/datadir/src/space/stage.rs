//! Encoding changed pages, and writing them to where they are staged.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use hashbrown::HashMap;
use recover_crypto::KeyName;
use recover_format::PageNumber;
use recover_format::checksum::{crc, crc_append, is_zero};
use recover_tablespace::{Codec, Fault, Origin, Result};

use super::Space;
use crate::staging::Slot;

/// Small enough to stay in the processor's cache between encoding and writing.
const BUFFER_SIZE: usize = 256 << 10;
thread_local!(static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; BUFFER_SIZE]));

/// A page on its way to be staged.
struct Placed<'a> {
    /// Its slot in the staging file, or its own number in a replacement.
    position: u32,
    number: PageNumber,
    page: &'a [u8],
}

impl Space {
    /// Stages plain pages, given in ascending order.
    pub fn stage(&self, pages: &[(PageNumber, &[u8])]) -> Result<()> {
        let codec = self.on_disk.codec()?;
        let flags = codec.flags();
        let ends_with_crc = flags.is_full_crc32() && !flags.is_page_compressed();
        let former_keys = self.former_keys(&codec, pages)?;
        self.stage_with(pages, flags.physical_size(), Origin::Ours, |number, page| {
            codec.encode(self.id().page(number), page, former_keys.get(&number).copied())?;
            Ok(match page.last_chunk() {
                // The CRC of all before is at hand, which spares a second pass over the page.
                Some(of_the_rest) if ends_with_crc => {
                    crc_append(u32::from_be_bytes(*of_the_rest), of_the_rest)
                }
                _ => crc(page),
            })
        })
    }

    /// The keys that `pages` are stored under now, where that matters. It notes those that they are going to get.
    fn former_keys(
        &self,
        codec: &Codec,
        pages: &[(PageNumber, &[u8])],
    ) -> Result<HashMap<PageNumber, KeyName>> {
        let mut former = HashMap::new();
        if !codec.has_encryption() {
            return Ok(former);
        }
        if codec.has_key_versions() {
            let mut stored = vec![0; self.shared.page_size.bytes()];
            for (number, _) in pages {
                self.read_stored(*number, &mut [&mut stored])?;
                if let Some(key) = codec.key_of(&stored[..codec.flags().physical_size()]) {
                    former.insert(*number, key);
                }
            }
        }
        // Page 0 is never encrypted.
        let encrypted = pages.iter().filter(|(number, _)| number.0 != 0);
        let keys = encrypted.filter_map(|(number, _)| codec.key_for_writing(former.get(number).copied()));
        self.written_keys.lock().extend(keys);
        Ok(former)
    }

    /// The keys that pages have been staged with.
    pub(crate) fn written_keys(&self) -> BTreeSet<KeyName> {
        self.written_keys.lock().clone()
    }

    /// Stages pages in their stored form, as a server or a backup wrote them.
    pub(crate) fn stage_stored(&self, pages: &[(PageNumber, &[u8])]) -> Result<()> {
        self.stage_as_they_are(pages, Origin::Server)
    }

    pub(super) fn stage_as_they_are(&self, pages: &[(PageNumber, &[u8])], origin: Origin) -> Result<()> {
        self.stage_with(pages, self.flags()?.physical_size(), origin, |_, page| Ok(crc(page)))
    }

    /// Gives each page the slot that it has, or else a new one.
    fn place_in_slots<'a>(&self, pages: &[(PageNumber, &'a [u8])]) -> Vec<Placed<'a>> {
        let staged = self.staged.lock();
        let known: Vec<_> =
            pages.iter().map(|(number, _)| staged.get(number).and_then(|slot| slot.index)).collect();
        let mut fresh =
            self.shared.staging.reserve(known.iter().filter(|slot| slot.is_none()).count() as u32);
        let mut placed = Vec::with_capacity(pages.len());
        for (&(number, page), slot) in pages.iter().zip(known) {
            placed.push(Placed { position: slot.unwrap_or(fresh), number, page });
            if slot.is_none() {
                fresh += 1;
            }
        }
        placed
    }

    /// Writes neighbours together. `encode` gets the `size` bytes of a page, and returns the CRC of what it
    /// has made of them.
    fn stage_with(
        &self,
        pages: &[(PageNumber, &[u8])],
        size: usize,
        origin: Origin,
        encode: impl Fn(PageNumber, &mut [u8]) -> Result<u32, Fault>,
    ) -> Result<()> {
        let staging = &self.shared.staging;
        let slot_size = staging.slot_size as usize;
        let replacement = self.replacement_in_use();
        let placed = match replacement {
            Some(_) => {
                pages.iter().map(|&(number, page)| Placed { position: number.0, number, page }).collect()
            }
            None => self.place_in_slots(pages),
        };
        let mut slots = Vec::with_capacity(pages.len());
        BUFFER.with_borrow_mut(|buffer| -> Result<()> {
            let runs = placed.chunk_by(|left, right| left.position.checked_add(1) == Some(right.position));
            for run in runs.flat_map(|run| run.chunks(BUFFER_SIZE / slot_size)) {
                for (&Placed { position, number, page }, target) in
                    run.iter().zip(buffer.chunks_exact_mut(slot_size))
                {
                    target[..size].copy_from_slice(&page[..size]);
                    target[size..].fill(0);
                    let crc = encode(number, &mut target[..size])
                        .map_err(|fault| self.on_disk.fault(number, fault))?;
                    let index = if replacement.is_some() { None } else { Some(position) };
                    slots.push((number, Slot { index, crc, origin }));
                }
                let bytes = &buffer[..run.len() * slot_size];
                match replacement {
                    Some(replacement) => replacement.write(staging, run[0].number, bytes)?,
                    None => staging.write_slots(run[0].position, bytes)?,
                }
            }
            Ok(())
        })?;
        self.staged.lock().extend(slots);
        Ok(())
    }

    /// Stores the staged pages again if encryption was turned on or off, or its key rotated, after they were staged.
    pub(crate) fn restage(&self) -> Result<()> {
        if !self.has_stale_pages.swap(false, Ordering::Relaxed) {
            return Ok(());
        }
        let numbers: Vec<_> = self.staged.lock().keys().copied().collect();
        let mut page = vec![0; self.shared.page_size.bytes()];
        for number in numbers {
            self.read_stored(number, &mut [&mut page])?;
            if !is_zero(&page) {
                self.decode(number, &mut page)?;
                self.stage(&[(number, &page)])?;
            }
        }
        Ok(())
    }

    /// Forgets the staged version of a page that has been freed.
    pub fn unstage(&self, number: PageNumber) {
        self.staged.lock().remove(&number);
        if let Some(replacement) = self.replacement_in_use() {
            replacement.freed.lock().insert(number);
        }
    }

    /// Whether this run has a version of its own of a page.
    pub fn is_staged(&self, number: PageNumber) -> bool {
        self.staged.lock().contains_key(&number)
    }

    pub(crate) fn has_staged_pages(&self) -> bool {
        !self.staged.lock().is_empty()
    }

    pub(crate) fn last_staged_page(&self) -> Option<PageNumber> {
        self.staged.lock().keys().copied().max()
    }

    /// In ascending order.
    pub(crate) fn staged_pages(&self) -> Vec<(PageNumber, Slot)> {
        let mut pages: Vec<_> = self.staged.lock().iter().map(|(number, slot)| (*number, *slot)).collect();
        pages.sort_unstable_by_key(|(number, _)| *number);
        pages
    }
}
