//! Replacing the torn root of an empty change buffer.
//!
//! The root cannot say any more whether it was empty, but the bitmaps can: each tablespace has a bit for
//! every page with buffered changes. 10.11 starts on a torn root only while buffering is off, and 11.8 never
//! does. Both take an empty one.

use recover_btree::{FileSegment, Result};
use recover_buffer_pool::BufferPool;
use recover_datadir::TableFiles;
use recover_dictionary::Dictionary;
use recover_format::page::{
    IndexPage, ListBase, PageHeader, PageType, RecordFormat, SpaceHeader, SpaceLayout,
};
use recover_format::{PageId, PageNumber, SpaceId, read, write};
use recover_schema::TableName;
use recover_tablespace::{Error, Problem};

use super::record::{BELONGS_TO_BUFFER, HAS_BUFFERED_CHANGES, ROOT, buffer_tree};
use crate::context::Context;

/// The page that names the buffer's file segment, and where it does (`FSP_IBUF_HEADER_PAGE_NO`).
const HEADER: PageId = SpaceId::SYSTEM.page(PageNumber(3));
const SEGMENT: usize = 94;
/// Where the root lists the spare pages.
const FREE_LIST: usize = 74;

/// What is wrong with the root, if it is damaged.
pub fn torn_change_buffer_root(pool: &BufferPool<'_>) -> Option<Error> {
    pool.get(ROOT).err().filter(|error| matches!(*error.0, Problem::Damaged { .. }))
}

/// Fails if the root is torn and changes may be lost with it.
pub(crate) fn mend_change_buffer(context: &Context<'_>, dictionary: &Dictionary<'_>) -> Result<()> {
    let Some(damage) = torn_change_buffer_root(context.pages.pool) else { return Ok(()) };
    let pool = context.pages.pool;
    let mut spaces = vec![SpaceId::SYSTEM];
    for row in dictionary.all_tables()? {
        if row.space != SpaceId::SYSTEM
            && !row.is_discarded
            && let Some(file) = TableFiles::of(pool.spaces()).open(row.space, &TableName::new(&row.name)?)?
        {
            spaces.push(file.id());
        }
    }
    for space in spaces {
        if !pages_with_bit(context, space, HAS_BUFFERED_CHANGES)?.is_empty() {
            return Err(damage.owned_by(|| "the change buffer, which is not empty".to_owned()).into());
        }
    }
    let segment =
        FileSegment::open(context.pages, HEADER, pool.inspect(HEADER, |page| read(page, SEGMENT))?)?;
    for spare in pages_with_bit(context, SpaceId::SYSTEM, BELONGS_TO_BUFFER)? {
        segment.release(spare)?;
        context.pages.clear_change_buffer_bits(SpaceId::SYSTEM.page(spare), BELONGS_TO_BUFFER)?;
    }
    tracing::info!("the change buffer is empty, so its torn root is written anew");
    write_empty_root(context)
}

fn write_empty_root(context: &Context<'_>) -> Result<()> {
    let pool = context.pages.pool;
    let tree = buffer_tree();
    let mut page = pool.scratch();
    PageHeader(&mut page[..]).initialise(tree.root);
    PageHeader(&mut page[..]).set_lsn(context.pages.lsn);
    IndexPage(&mut page[..]).set_index_id(tree.id);
    IndexPage(&mut page[..])
        .create(RecordFormat::Redundant)
        .and_then(|()| write(&mut page, FREE_LIST, ListBase { length: 0, first: None, last: None }))
        .map_err(|problem| pool.damaged(tree.root, problem))?;
    Ok(pool.put(tree.root, page)?)
}

fn pages_with_bit(context: &Context<'_>, space: SpaceId, bit: u8) -> Result<Vec<PageNumber>> {
    let pool = context.pages.pool;
    let layout = SpaceLayout::new(pool.spaces().space(space)?.flags()?);
    let limit = pool.inspect(space.first_page(), |page| Ok(SpaceHeader(page).free_limit()))?;
    let mut found = Vec::new();
    for first in (0..limit).step_by(layout.physical_size as usize) {
        let bitmap = space.page(layout.change_buffer_bits(PageNumber(first)).byte.page);
        // From 11.0 on, the bitmaps are only reserved.
        if pool.is_blank(bitmap)? {
            continue;
        }
        pool.inspect(bitmap, |page| {
            if PageHeader(page).page_type() != PageType::CHANGE_BUFFER_BITMAP {
                return Ok(());
            }
            for number in (first..limit.min(first.saturating_add(layout.physical_size))).map(PageNumber) {
                let entry = layout.change_buffer_bits(number);
                if read::<u8>(page, entry.byte.offset.into())? >> entry.shift & bit != 0 {
                    found.push(number);
                }
            }
            Ok(())
        })?;
    }
    Ok(found)
}
