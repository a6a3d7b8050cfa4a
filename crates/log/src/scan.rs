//! Reading a whole log on all threads.
//!
//! The log is cut into chunks by size. A thread finds the first mini-transaction of its chunk by
//! trying offsets until a checksum fits. That is a guess, so it counts only if the chunk before ends
//! exactly there; otherwise the chunk is read again from the known boundary.

use std::ops::Range;

use rayon::prelude::*;
use recover_format::{Lsn, Malformed};

use crate::frame::MAXIMUM_SIZE;
use crate::record::split_record;
use crate::{Error, Log, MiniTransaction, Window, parse_mmap};

/// How far into a chunk its first boundary is looked for.
const GUESS_SPAN: usize = 64 << 10;
/// A page of the largest size, and a little more.
const LONGEST_GUESS: usize = 66 << 10;
/// A search passes over mini-transactions with more records than this: the next short one serves as well,
/// and bytes that are no log would otherwise be walked at length from every offset.
const MOST_RECORDS: usize = 12;

/// The offset of the first short, valid mini-transaction that starts within `span` bytes.
pub(crate) fn find_boundary(window: &Window, span: usize) -> Option<usize> {
    find_boundary_from(window, 0..span)
}

pub(crate) fn find_boundary_from(window: &Window, starts: Range<usize>) -> Option<usize> {
    let (bytes, framing, mut start) = (window.bytes(), window.framing, starts.start);
    while start < starts.end.min(bytes.len()) {
        match find_short_end(bytes, start).filter(|end| framing.is_intact(bytes, start, *end)) {
            Some(end) if framing.is_of_this_lap(bytes, end) => return Some(start),
            // Nothing of this lap has overwritten it, so nothing of this lap starts in it.
            Some(end) => start = end + framing.trailer(),
            None => start += 1,
        }
    }
    None
}

#[inline]
fn find_short_end(bytes: &[u8], start: usize) -> Option<usize> {
    let near = &bytes[..bytes.len().min(start + LONGEST_GUESS)];
    let first = Some(&near[start..]).filter(|rest| rest[0] > 1);
    let rests = std::iter::successors(first, |rest| split_record(rest).ok().map(|(.., rest)| rest));
    let end = rests.take(MOST_RECORDS + 1).find(|rest| rest.first().is_some_and(|byte| *byte <= 1))?;
    Some(near.len() - end.len())
}

struct Chunk<S> {
    range: Range<Lsn>,
    summary: S,
    problem: Option<Malformed>,
}

fn read_chunk<S: Default>(
    log: &Log,
    nominal: Range<Lsn>,
    is_boundary: bool,
    limit: Lsn,
    visit: &impl Fn(&mut S, &MiniTransaction<'_>) -> Result<(), Malformed>,
    finish: &impl Fn(&mut S, Option<Window>),
) -> Result<Option<Chunk<S>>, Error> {
    let length = nominal.end - nominal.start;
    let window = log.window(nominal.start, length + MAXIMUM_SIZE)?;
    let Some(offset) = (if is_boundary { Some(0) } else { find_boundary(&window, GUESS_SPAN) }) else {
        return Ok(None);
    };
    if !is_boundary {
        window.populate(length as usize);
    }
    let stored = || parse_mmap(&window).starting_at(offset);
    let decrypted = window.cipher.as_ref().map(|cipher| {
        let last = stored().take_while(|stored| stored.start < nominal.end).last();
        cipher.decrypt_all(&window, offset, last.map_or(stored().lsn(), |last| last.end))
    });
    let mut reader = decrypted.as_ref().map_or_else(stored, |plain| parse_mmap(plain).verified_before());
    let mut chunk = Chunk { range: reader.lsn()..reader.lsn(), summary: S::default(), problem: None };
    while chunk.range.end < nominal.end {
        let Some(mini_transaction) = reader.next().filter(|next| next.end <= limit) else { break };
        if let Err(problem) = visit(&mut chunk.summary, &mini_transaction) {
            chunk.problem = Some(problem);
            break;
        }
        chunk.range.end = mini_transaction.end;
    }
    finish(&mut chunk.summary, decrypted);
    Ok(Some(chunk))
}

/// Reads `log` from the boundary `start` to its end, and returns the end.
///
/// `visit` folds the mini-transactions of a chunk of about `chunk_size` bytes into a summary, on any
/// thread. `merge` gets the summaries in log order, and returns false to stop early.
pub fn recv_scan_log<S: Default + Send>(
    log: &Log,
    start: Lsn,
    chunk_size: u64,
    visit: impl Fn(&mut S, &MiniTransaction<'_>) -> Result<(), Malformed> + Sync,
    merge: impl FnMut(Range<Lsn>, S) -> bool,
) -> Result<Lsn, Error> {
    scan(log, start..Lsn::MAX, chunk_size, visit, |_, _| {}, merge)
}

/// Where the mini-transactions from the boundary `start` on end.
pub(crate) fn find_end(log: &Log, start: Lsn) -> Result<Lsn, Error> {
    recv_scan_log(log, start, 1 << 20, |(): &mut (), _| Ok(()), |_, ()| true)
}

/// Like [`recv_scan_log`] for a stretch that has been read before. What follows it does not matter.
pub fn scan_stretch<S: Default + Send>(
    log: &Log,
    range: &Range<Lsn>,
    chunk_size: u64,
    visit: impl Fn(&mut S, &MiniTransaction<'_>) -> Result<(), Malformed> + Sync,
    mut merge: impl FnMut(S) -> bool,
) -> Result<(), Error> {
    if range.is_empty() {
        return Ok(());
    }
    let visit = |summary: &mut S, mini_transaction: &MiniTransaction<'_>| {
        if mini_transaction.end <= range.end { visit(summary, mini_transaction) } else { Ok(()) }
    };
    recv_scan_log(log, range.start, chunk_size, visit, |chunk, summary| {
        merge(summary) && chunk.end < range.end
    })
    .map(drop)
}

/// Like [`recv_scan_log`] within `bounds`, with `finish` as the last step on a chunk's own thread. It gets the
/// chunk's bytes if they had to be decrypted.
pub(crate) fn scan<S: Default + Send>(
    log: &Log,
    bounds: Range<Lsn>,
    chunk_size: u64,
    visit: impl Fn(&mut S, &MiniTransaction<'_>) -> Result<(), Malformed> + Sync,
    finish: impl Fn(&mut S, Option<Window>) + Sync,
    mut merge: impl FnMut(Range<Lsn>, S) -> bool,
) -> Result<Lsn, Error> {
    let mut position = bounds.start;
    // Most logs are short, so the rounds start small.
    let mut round = 1;
    loop {
        let nominal = |base: Lsn, index: u64| base + index * chunk_size..base + (index + 1) * chunk_size;
        let base = position;
        let guesses: Vec<_> = (0..round)
            .into_par_iter()
            .with_max_len(1)
            .map(|index| {
                read_chunk(log, nominal(base, index as u64), index == 0, bounds.end, &visit, &finish)
            })
            .collect();
        for (index, guess) in guesses.into_iter().enumerate() {
            let until = nominal(base, index as u64).end;
            if position >= until {
                continue;
            }
            let chunk = match guess {
                Ok(Some(chunk)) if chunk.range.start == position => Some(chunk),
                _ => read_chunk(log, position..until, true, bounds.end, &visit, &finish)?,
            };
            let Some(Chunk { range, summary, problem }) = chunk else { return Ok(position) };
            position = range.end;
            let wants_more = range.is_empty() || merge(range, summary);
            if let Some(problem) = problem {
                return Err(Error::Malformed { path: log.path_at(position), lsn: position, problem });
            }
            if !wants_more || position < until {
                return Ok(position);
            }
        }
        round = (round * 2).min(rayon::current_num_threads() * 16);
    }
}
