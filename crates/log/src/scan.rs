//! Reading a whole log on all threads.
//!
//! The log is cut into chunks by size. A thread finds the first mini-transaction of its chunk by
//! trying offsets until a checksum fits. That is a guess, so it counts only if the chunk before ends
//! exactly there; otherwise the chunk is read again from the known boundary.

use std::ops::Range;

use rayon::prelude::*;
use recover_format::{Lsn, Malformed};

use crate::error::Error;
use crate::log::Log;
use crate::mini_transaction::MiniTransaction;
use crate::window::Window;

/// How far into a chunk its first boundary is looked for.
const GUESS_SPAN: u64 = 64 << 10;
/// How many chunks each thread gets in a round, at most.
const CHUNKS_PER_THREAD: usize = 16;

/// What is known of the LSN at which a chunk nominally starts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    Boundary,
    Anywhere,
}

struct Chunk<S> {
    range: Range<Lsn>,
    summary: S,
    problem: Option<Malformed>,
}

/// Reads the mini-transactions that start in `nominal` and end by `limit`. `None` if no boundary was found.
fn read_chunk<S: Default>(
    log: &Log,
    nominal: Range<Lsn>,
    start: Start,
    limit: Lsn,
    visit: &impl Fn(&mut S, &MiniTransaction<'_>) -> Result<(), Malformed>,
    finish: &impl Fn(&mut S, Option<Window>),
) -> Result<Option<Chunk<S>>, Error> {
    let window = log.fetch_starting_in(nominal.clone())?;
    let mut first = nominal.start;
    if start == Start::Anywhere {
        let Some(guess) = window.find_boundary(first..first + GUESS_SPAN) else { return Ok(None) };
        first = guess;
        window.populate(nominal.end);
    }
    let mut decrypted = None;
    if window.cipher().is_some() {
        let last =
            window.mini_transactions_from(first).take_while(|stored| stored.start < nominal.end).last();
        decrypted = window.decrypted(first..last.map_or(first, |last| last.end));
    }
    let mut reader = match &decrypted {
        Some(plain) => plain.mini_transactions().verified_before(),
        None => window.mini_transactions_from(first),
    };
    let mut chunk = Chunk { range: first..first, summary: S::default(), problem: None };
    while chunk.range.end < nominal.end {
        let Some(mini_transaction) = reader.next() else { break };
        if mini_transaction.end > limit {
            break;
        }
        if let Err(problem) = visit(&mut chunk.summary, &mini_transaction) {
            chunk.problem = Some(problem);
            break;
        }
        chunk.range.end = mini_transaction.end;
    }
    window.check()?;
    finish(&mut chunk.summary, decrypted.or_else(|| window.into_joined(chunk.range.clone())));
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
/// chunk's bytes if they had to be decrypted or joined.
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
                let start = if index == 0 { Start::Boundary } else { Start::Anywhere };
                read_chunk(log, nominal(base, index as u64), start, bounds.end, &visit, &finish)
            })
            .collect();
        for (index, guess) in guesses.into_iter().enumerate() {
            let until = nominal(base, index as u64).end;
            if position >= until {
                continue;
            }
            let chunk = match guess {
                Ok(Some(chunk)) if chunk.range.start == position => Some(chunk),
                _ => read_chunk(log, position..until, Start::Boundary, bounds.end, &visit, &finish)?,
            };
            let Some(Chunk { range, summary, problem }) = chunk else { return Ok(position) };
            position = range.end;
            let wants_more = range.is_empty() || merge(range, summary);
            if let Some(problem) = problem {
                return Err(Error::Malformed {
                    path: log.path_at(position).to_owned(),
                    lsn: position,
                    problem,
                });
            }
            if !wants_more || position < until {
                return Ok(position);
            }
        }
        round = (round * 2).min(rayon::current_num_threads() * CHUNKS_PER_THREAD);
    }
}
