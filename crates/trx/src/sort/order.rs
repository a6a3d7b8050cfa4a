//! Sorting entries by their heads alone. Where many heads are equal, they are exchanged for the next bytes of
//! their keys, so that a key is fetched once for each 16 bytes that it shares, and not for each comparison.

use rayon::prelude::*;

use super::chunk::{Entry, HEAD, LONG, head_of};

/// The `short_length` of an entry whose key an earlier one has.
pub(super) const DUPLICATE: u8 = LONG - 1;
/// Fewer entries are not worth another thread.
const SMALLEST_TASK: usize = 1 << 15;
/// Fewer ties than this, and those deeper into the keys than that, are broken by comparing whole keys.
const FEW_TIES: usize = 8;
const DEEPEST: usize = 16 * HEAD;
const PIVOT_SAMPLES: usize = 127;

#[inline(always)]
fn rank(entry: &Entry) -> u128 {
    u128::from_be_bytes(entry.head)
}

/// Sorts entries whose keys agree before `depth`, and whose heads hold the bytes from there on. Of equal keys,
/// one that is kept comes first and the others are marked. Returns whether any was.
pub(super) fn sort(entries: &mut [Entry], arenas: &[Vec<u8>], depth: usize, on_all_threads: bool) -> bool {
    let splits = on_all_threads.then(|| rayon::current_num_threads().ilog2() + 4);
    sort_split(entries, arenas, depth, splits)
}

fn sort_split(entries: &mut [Entry], arenas: &[Vec<u8>], depth: usize, splits: Option<u32>) -> bool {
    if let Some(splits @ 1..) = splits.filter(|_| entries.len() >= SMALLEST_TASK) {
        let (lower, higher) = partition(entries);
        let sort = |part| sort_split(part, arenas, depth, Some(splits - 1));
        let (left, right) = rayon::join(|| sort(lower), || sort(higher));
        return left | right;
    }
    entries.sort_unstable_by_key(rank);
    let ties = entries.chunk_by_mut(|left, right| left.head == right.head).filter(|tie| tie.len() > 1);
    let mut ties = ties.peekable();
    let mut has_duplicates = false;
    while let Some(tie) = ties.next() {
        ties.peek()
            .iter()
            .flat_map(|next| next.iter().take(FEW_TIES))
            .for_each(|entry| entry.prefetch(arenas));
        has_duplicates |= break_tie(tie, arenas, depth + HEAD, splits.is_some());
    }
    has_duplicates
}

/// Divides the entries near their median, with equal heads on one side.
fn partition(entries: &mut [Entry]) -> (&mut [Entry], &mut [Entry]) {
    let mut samples: Vec<_> = entries.iter().step_by(entries.len() / PIVOT_SAMPLES).map(rank).collect();
    samples.sort_unstable();
    let (pivot, mut lower) = (samples[samples.len() / 2], 0);
    // Swapping in any case is faster than a branch that cannot be foreseen.
    for position in 0..entries.len() {
        let is_lower = rank(&entries[position]) < pivot;
        entries.swap(lower, position);
        lower += usize::from(is_lower);
    }
    entries.split_at_mut(lower)
}

/// No key is a prefix of another, so if one of these ends before `depth`, all are equal.
fn break_tie(tie: &mut [Entry], arenas: &[Vec<u8>], depth: usize, on_all_threads: bool) -> bool {
    let rest = |entry: &Entry| entry.stored(arenas).key.get(depth..).unwrap_or_default();
    if tie.len() > FEW_TIES && depth < DEEPEST && !rest(&tie[0]).is_empty() {
        let (head, is_large) = (tie[0].head, tie.len() >= SMALLEST_TASK && on_all_threads);
        if is_large {
            tie.par_iter_mut().for_each(|entry| entry.head = head_of(rest(entry)));
        } else {
            tie.iter_mut().for_each(|entry| entry.head = head_of(rest(entry)));
        }
        let has_duplicates = sort(tie, arenas, depth, is_large);
        tie.iter_mut().for_each(|entry| entry.head = head);
        return has_duplicates;
    }
    tie.sort_unstable_by(|left, right| rest(left).cmp(rest(right)).then(right.is_kept.cmp(&left.is_kept)));
    let mut has_duplicates = false;
    for position in 1..tie.len() {
        if rest(&tie[position - 1]) == rest(&tie[position]) {
            (tie[position].short_length, has_duplicates) = (DUPLICATE, true);
        }
    }
    has_duplicates
}
