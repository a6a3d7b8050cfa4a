//! The chains of off-page values.

use recover_btree::{BlobReference, Result, Value, blob_pages, read_blob};
use recover_buffer_pool::BufferPool;
use recover_format::PageId;

use crate::ownership::{Ownership, SegmentId};

/// What holds a reference, which decides the states that its chain can be in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    LiveRow,
    /// A delete-marked row or a finished undo record. Purge may be freeing the chain.
    History,
    /// The chain may be half written or half freed, or on its way to another primary key.
    ActiveRow,
    /// The change may not have been made yet, or be undone already, so the reference can be stale.
    ActiveUndo,
}

/// The BLOBs of one table.
#[derive(Clone, Copy)]
pub(crate) struct Blobs<'a> {
    pub pool: &'a BufferPool<'a>,
    pub ownership: &'a Ownership<'a>,
    pub segment: SegmentId,
}

impl Blobs<'_> {
    /// Claims the chain of `value`, which is on `page`, if it has one.
    pub(crate) fn check(&self, page: PageId, value: Value<'_>, holder: Holder) -> Result<()> {
        let Value::External(bytes) = value else { return Ok(()) };
        let fail = |problem: &dyn std::fmt::Display| Err(self.pool.damaged(page, problem).into());
        let Some(reference) = BlobReference::of(value) else {
            return if holder == Holder::ActiveUndo {
                Ok(())
            } else {
                fail(&"a BLOB reference is too short")
            };
        };
        let space = self.ownership.space;
        let first = match (holder, reference.first_page, reference.is_owned()) {
            (Holder::LiveRow, None, _) => return fail(&"a live row's BLOB has no pages"),
            (Holder::LiveRow, _, false) => return fail(&"a live row does not own its BLOB"),
            (_, None, _) | (Holder::History, _, false) => return Ok(()),
            (Holder::ActiveUndo, Some(first), _) | (Holder::ActiveRow, Some(first), false) => {
                self.spare(space.page(first));
                return Ok(());
            }
            (_, Some(first), true) => first,
        };
        blob_pages(self.pool, space.page(first), |number| self.ownership.claim(number, self.segment))?;
        let mut length = 0;
        read_blob(self.pool, space, value, |part| {
            length += part.len() as u64;
            true
        })?;
        let local = bytes.len() - BlobReference::SIZE;
        let found = length.saturating_sub(local as u64);
        let stated = reference.length;
        let is_right = match holder {
            Holder::LiveRow => stated > 0 && found == u64::from(stated),
            Holder::ActiveRow => found >= u64::from(stated),
            _ => stated == 0 || found == u64::from(stated),
        };
        if is_right {
            return Ok(());
        }
        fail(&format_args!(
            "the BLOB that starts on page {first} has {found} bytes, but its reference says {stated}"
        ))
    }

    /// Keeps what still looks like a chain from counting as leaked.
    fn spare(&self, first: PageId) {
        // An error only says that the chain ends here.
        let _ = blob_pages(self.pool, first, |number| {
            let is_new = self.ownership.segment_of(number) == Some(self.segment)
                && self.ownership.spared.insert(number);
            self.ownership.require(is_new, number, "it is no part of this chain")
        });
    }
}
