//! Making sure that no page in use is missing from the result. These checks read staged pages, so they
//! come after the buffer pool has been flushed.

use std::ops::Range;

use recover_datadir::{Space, Tablespaces};
use recover_format::PageNumber;
use recover_format::page::{Descriptor, SpaceHeader, SpaceLayout};
use recover_history::reach::Suspects;

use crate::error::Result;

/// Hands each page of `pages` that is allocated to `visit`.
pub fn each_used_page<E: From<recover_tablespace::Error>>(
    space: &Space,
    pages: Range<u32>,
    mut visit: impl FnMut(PageNumber) -> Result<(), E>,
) -> Result<(), E> {
    let flags = space.flags()?;
    let layout = SpaceLayout::new(flags);
    let mut descriptors = vec![0; flags.page_size().bytes()];
    let mut loaded = PageNumber(0);
    space.read(loaded, &mut descriptors)?;
    for number in (pages.start..pages.end.min(SpaceHeader(&descriptors).free_limit())).map(PageNumber) {
        let at = layout.descriptor(number);
        if at.page != loaded {
            loaded = at.page;
            space.read(loaded, &mut descriptors)?;
        }
        // Servers from 11.0 on reserve the change buffer's bitmap page without always writing it.
        let is_bitmap = number.0 % layout.physical_size == 1;
        if !is_bitmap && !Descriptor(&descriptors[at.offset.into()..]).is_free(number.0 % layout.extent) {
            visit(number)?;
        }
    }
    Ok(())
}

/// A file may be shorter than its tablespace, but only by pages that are free or that the log rebuilt.
pub fn check_lengths(spaces: &Tablespaces) -> Result<()> {
    for space in spaces.open_spaces() {
        // An index that is being built allocates pages before the log says anything else of them.
        let missing = space.pages_on_disk()?..space.size().min(space.size_before_redo()?);
        if !missing.is_empty() {
            each_used_page(&space, missing, |number| {
                if space.is_staged(number) { Ok(()) } else { Err(space.truncated(number)) }
            })?;
        }
    }
    Ok(())
}

/// A page that was torn by a write from after the target gets no redo that would have revealed it.
pub fn check_suspects(spaces: &Tablespaces, suspects: &Suspects) -> Result<()> {
    let mut page = vec![0; spaces.page_size().bytes()];
    for (space, number) in suspects.iter().filter(|(space, _)| !spaces.is_dropped(space.id())) {
        let space = spaces.space(space.id()).unwrap_or_else(|_| space.clone());
        each_used_page(&space, number.0..number.0 + 1, |number| space.read(number, &mut page))?;
    }
    Ok(())
}
