//! How `--memory` is divided among the phases.

use crate::Options;

const MIB: usize = 1 << 20;
/// What redo leaves for everything but the log and its index, unless the budget is small.
const BESIDE_BATCH: usize = 64 * MIB;

/// The shares of the memory, in bytes. Redo and rollback follow each other, so each may use nearly all.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// For the page cache, which redo hardly uses.
    pub pages: usize,
    /// For the keys that rollback sorts.
    pub sorting: usize,
    /// For the log and its index during redo.
    pub batch: usize,
    /// How much of a file must change for it to be written anew.
    pub smallest_replaced: u64,
    /// How much log one thread reads at a time.
    pub log_chunk: u64,
}

impl Budget {
    pub(crate) fn new(memory: usize) -> Self {
        let memory = memory.max(Options::MINIMUM_MEMORY);
        // The index takes about a quarter of the log's size, and a log as long as the budget should make one batch.
        let whole_log = (memory / 4).saturating_mul(5).saturating_sub(BESIDE_BATCH);
        Self {
            pages: memory / 2,
            sorting: memory / 16 * 7,
            batch: whole_log.max(memory / 8 * 7),
            smallest_replaced: (memory / 128).min(8 * MIB) as u64,
            log_chunk: (memory / 64).min(MIB) as u64,
        }
    }
}
