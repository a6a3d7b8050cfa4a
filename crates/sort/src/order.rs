//! Sorting entries by their heads alone. Where many heads are equal, they are exchanged for the next bytes of
//! their keys, so that a key is fetched once for each 16 bytes that it shares, and not for each comparison.

use rayon::prelude::*;

use crate::entry::{DUPLICATE, Entry, HEAD, head_of};

/// Fewer entries are not worth another thread.
const SMALLEST_TASK: usize = 1 << 15;
/// Fewer ties than this, and those deeper into the keys than that, are broken by comparing whole keys.
const FEW_TIES: usize = 8;
const DEEPEST: usize = 16 * HEAD;
const PIVOT_SAMPLES: usize = 127;
/// Halving so many times more than the threads require evens out parts of unequal size.
const SPARE_SPLITS: u32 = 4;

/// Which threads a sort may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Threads {
    /// For a caller that holds its buffer: while it waited for other threads, it might run a task that needs that.
    Own,
    All,
}

fn rank(entry: &Entry) -> u128 {
    u128::from_be_bytes(entry.head)
}

/// Sorts entries whose keys agree before `depth`, and whose heads hold the bytes from there on. Of equal keys,
/// a preferred one comes first and the others are marked. Returns whether any was.
pub(crate) fn sort(entries: &mut [Entry], arenas: &[Vec<u8>], depth: usize, threads: Threads) -> bool {
    match threads {
        Threads::Own => sort_part(entries, arenas, depth, threads),
        Threads::All => {
            sort_split(entries, arenas, depth, rayon::current_num_threads().ilog2() + SPARE_SPLITS)
        }
    }
}

fn sort_split(entries: &mut [Entry], arenas: &[Vec<u8>], depth: usize, splits: u32) -> bool {
    if splits == 0 || entries.len() < SMALLEST_TASK {
        return sort_part(entries, arenas, depth, Threads::All);
    }
    let (lower, higher) = partition(entries);
    let sort = |part| sort_split(part, arenas, depth, splits - 1);
    let (left, right) = rayon::join(|| sort(lower), || sort(higher));
    left | right
}

/// Only a large tie takes more threads than this one.
fn sort_part(entries: &mut [Entry], arenas: &[Vec<u8>], depth: usize, threads: Threads) -> bool {
    entries.sort_unstable_by_key(rank);
    let ties = entries.chunk_by_mut(|left, right| left.head == right.head).filter(|tie| tie.len() > 1);
    let mut ties = ties.peekable();
    let mut has_duplicates = false;
    while let Some(tie) = ties.next() {
        if let Some(next) = ties.peek() {
            for entry in next.iter().take(FEW_TIES) {
                entry.prefetch(arenas);
            }
        }
        has_duplicates |= break_tie(tie, arenas, depth + HEAD, threads);
    }
    has_duplicates
}

/// Divides the entries near their median, with equal heads on one side.
fn partition(entries: &mut [Entry]) -> (&mut [Entry], &mut [Entry]) {
    let mut samples: Vec<_> = entries.iter().step_by(entries.len() / PIVOT_SAMPLES).map(rank).collect();
    samples.sort_unstable();
    let pivot = samples[samples.len() / 2];
    let mut lower = 0;
    // Swapping in any case is faster than a branch that cannot be foreseen.
    for position in 0..entries.len() {
        let is_lower = rank(&entries[position]) < pivot;
        entries.swap(lower, position);
        lower += usize::from(is_lower);
    }
    entries.split_at_mut(lower)
}

/// No key is a prefix of another, so if one of these ends before `depth`, all are equal.
fn break_tie(tie: &mut [Entry], arenas: &[Vec<u8>], depth: usize, threads: Threads) -> bool {
    let rest = |entry: &Entry| entry.stored(arenas).key.get(depth..).unwrap_or_default();
    if tie.len() > FEW_TIES && depth < DEEPEST && !rest(&tie[0]).is_empty() {
        let head = tie[0].head;
        let threads = if tie.len() >= SMALLEST_TASK { threads } else { Threads::Own };
        if threads == Threads::All {
            tie.par_iter_mut().for_each(|entry| entry.head = head_of(rest(entry)));
        } else {
            for entry in &mut *tie {
                entry.head = head_of(rest(entry));
            }
        }
        let has_duplicates = sort(tie, arenas, depth, threads);
        for entry in tie {
            entry.head = head;
        }
        return has_duplicates;
    }
    tie.sort_unstable_by(|left, right| {
        rest(left).cmp(rest(right)).then(right.is_preferred.cmp(&left.is_preferred))
    });
    let mut has_duplicates = false;
    for position in 1..tie.len() {
        if rest(&tie[position - 1]) == rest(&tie[position]) {
            tie[position].short_length = DUPLICATE;
            has_duplicates = true;
        }
    }
    has_duplicates
}
