//! The part of an edit that runs on all threads.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use recover_buffer_pool::Page;
use recover_format::page::{IndexPage, PageHeader};
use recover_format::{PageId, PageNumber};

use super::TreeKind;
use super::edit::Walk;
use super::restructure::Rebuild;
use crate::Result;

/// How many bytes of leaves a thread edits before it writes them.
const TASK_BYTES: usize = 256 << 10;

pub(super) enum LeafResult {
    Done,
    /// Written, and it may have less room than the change buffer counts on.
    Fuller,
    Pending(Box<Rebuild>),
}

pub(super) type Edited = HashMap<PageNumber, LeafResult>;

impl Walk<'_> {
    /// Edits `leaves` in file order, and gives up on the rest once about `room` pages are pending.
    pub(super) fn edit_leaves(
        &self,
        mut leaves: Vec<(PageNumber, Range<usize>)>,
        room: usize,
    ) -> Result<Edited> {
        leaves.sort_by_key(|(number, _)| *number);
        leaves.dedup_by_key(|(number, _)| *number);
        let (task_size, pending) =
            (TASK_BYTES / self.pages.pool.spaces().page_size().bytes(), AtomicUsize::new(0));
        let run_task = |task: &[(PageNumber, Range<usize>)]| {
            let (mut results, mut written) = (Vec::new(), Vec::new());
            for (number, keys) in task.iter().take_while(|_| pending.load(Ordering::Relaxed) < room) {
                let result = self.edit_leaf(*number, keys.clone(), &mut written)?;
                if let LeafResult::Pending(rebuild) = &result {
                    pending.fetch_add(rebuild.page_count(), Ordering::Relaxed);
                }
                results.push((*number, result));
            }
            // A few may belong to the dictionary, or be edited again.
            if leaves.len() < task_size {
                written.into_iter().try_for_each(|(id, page)| self.pages.put(id, page))?;
            } else {
                self.pages.put_through(written)?;
            }
            Ok(results)
        };
        let results =
            leaves.par_chunks(task_size).with_max_len(16).map(run_task).collect::<Result<Vec<_>>>()?;
        Ok(results.into_iter().flatten().collect())
    }

    fn edit_leaf(
        &self,
        number: PageNumber,
        keys: Range<usize>,
        written: &mut Vec<(PageId, Page)>,
    ) -> Result<LeafResult> {
        let (tree, pages) = (self.tree, self.pages);
        let mut leaf = self.read(number, Some(0))?;
        (self.edit)(&mut leaf, keys)?;
        if !leaf.is_changed {
            return Ok(LeafResult::Done);
        }
        let mut rebuild = tree.prepare(pages, &leaf)?;
        let Some(mut page) = rebuild.take_if_in_place() else {
            return Ok(LeafResult::Pending(rebuild.into()));
        };
        let (old, header) = (IndexPage(leaf.page()), PageHeader(leaf.page()));
        let is_fuller = leaf.has_inserts
            || tree.compressed_size(pages.pool)?.is_some()
            || IndexPage(&page[..]).heap_top() > old.heap_top().saturating_sub(old.garbage());
        tree.label(pages, &mut page, leaf.id, header.previous(), header.next())?;
        written.push((leaf.id, page));
        Ok(if is_fuller && tree.kind == TreeKind::Secondary { LeafResult::Fuller } else { LeafResult::Done })
    }
}
