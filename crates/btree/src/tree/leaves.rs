//! The part of an edit that runs on all threads.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use recover_buffer_pool::Page;
use recover_format::page::IndexPage;
use recover_format::{PageId, PageNumber};

use super::TreeKind;
use super::pack::Siblings;
use super::rebuild::Rebuild;
use super::walk::Walk;
use crate::Result;

/// How many bytes of leaves a thread edits before it writes them.
const TASK_BYTES: usize = 256 << 10;

/// The most tasks that a thread takes on at a time.
const TASKS_TOGETHER: usize = 16;

/// A leaf to edit.
#[derive(Clone)]
pub(super) struct ChosenLeaf {
    pub number: PageNumber,
    /// The positions of the keys of the route that belong there.
    pub keys: Range<usize>,
}

/// What has become of a leaf.
pub(super) enum LeafResult {
    /// Unchanged or written.
    Done,
    /// Written, and it may have less room than the change buffer counts on.
    Fuller,
    /// Not written, because its parent or its siblings must change with it.
    Pending(Box<Rebuild>),
}

pub(super) type Edited = HashMap<PageNumber, LeafResult>;

impl Walk<'_> {
    /// Edits `leaves` in file order, and gives up on the rest once about `room` pages are pending.
    pub(super) fn edit_leaves(&self, mut leaves: Vec<ChosenLeaf>, room: usize) -> Result<Edited> {
        leaves.sort_by_key(|leaf| leaf.number);
        leaves.dedup_by_key(|leaf| leaf.number);
        let task_size = TASK_BYTES / self.page_size();
        let pending = AtomicUsize::new(0);
        let run_task = |task: &[ChosenLeaf]| {
            let mut results = Vec::new();
            let mut written = Vec::new();
            for leaf in task {
                if pending.load(Ordering::Relaxed) >= room {
                    break;
                }
                let result = self.edit_leaf(leaf, &mut written)?;
                if let LeafResult::Pending(rebuild) = &result {
                    pending.fetch_add(rebuild.page_count(), Ordering::Relaxed);
                }
                results.push((leaf.number, result));
            }
            // A few may belong to the dictionary, or be edited again.
            if leaves.len() < task_size {
                for (id, page) in written {
                    self.pages.put(id, page)?;
                }
            } else {
                self.pages.put_through(written)?;
            }
            Ok(results)
        };
        let results = leaves
            .par_chunks(task_size)
            .with_max_len(TASKS_TOGETHER)
            .map(run_task)
            .collect::<Result<Vec<_>>>()?;
        Ok(results.into_iter().flatten().collect())
    }

    fn edit_leaf(&self, chosen: &ChosenLeaf, written: &mut Vec<(PageId, Page)>) -> Result<LeafResult> {
        let Self { tree, pages, .. } = *self;
        let mut leaf = self.read(chosen.number, Some(0))?;
        (self.edit)(&mut leaf, chosen.keys.clone())?;
        if !leaf.is_changed {
            return Ok(LeafResult::Done);
        }
        let mut rebuild = tree.prepare(pages, &leaf)?;
        let Some(mut page) = rebuild.take_if_in_place() else {
            return Ok(LeafResult::Pending(rebuild.into()));
        };
        let old = IndexPage(leaf.page());
        let is_fuller = leaf.has_inserts
            || tree.compressed_size(pages.pool)?.is_some()
            || IndexPage(&page[..]).heap_top() > old.heap_top().saturating_sub(old.garbage());
        tree.label(pages, &mut page, leaf.id, Siblings::of(leaf.page()))?;
        written.push((leaf.id, page));
        Ok(if is_fuller && tree.kind == TreeKind::Secondary { LeafResult::Fuller } else { LeafResult::Done })
    }
}
