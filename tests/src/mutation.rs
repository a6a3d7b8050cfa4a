//! Runs the binary on real directories in which one page or record is mutated, with its checksum repaired.
//! Any verdict will do, but no panic, hang or runaway allocation.
//!
//! The targets in `tests/fuzz` try each parser alone, and far more deeply. This reaches what they cannot: a whole
//! recovery, on pages that each parse but contradict one another.

mod corpus;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::binary::{self, command_line};
pub use corpus::PARTS;
use corpus::{Corpus, Piece};

const PATIENCE: Duration = Duration::from_secs(60);
const MEMORY_LIMIT: u64 = 512 << 20;

/// How the mutated directories have ended.
#[derive(Debug, Default)]
pub struct Tally {
    /// Those that were recovered.
    pub accepted: u64,
    /// Those that were refused, and left unchanged.
    pub refused: u64,
}

/// Tries the seeds from `first_seed` on for as long as `goes_on` says.
pub fn try_mutations(part: &str, first_seed: u64, mut goes_on: impl FnMut(&Tally) -> bool) -> Result<Tally> {
    let (corpus, mut tally) = (Corpus::build(part)?, Tally::default());
    ensure!(run(&corpus, 0)?, "the corpus of {part} is refused as it is");
    for seed in first_seed.. {
        if !goes_on(&tally) {
            break;
        }
        let random = &mut Rng::with_seed(seed);
        let Piece { path, range, seal } = &corpus.pieces[random.usize(..corpus.pieces.len())];
        let file = File::options().read(true).write(true).open(path)?;
        let mut original = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut original, range.start)?;
        let mut bytes = original.clone();
        for _ in 0..1 << random.u8(..4) {
            mutate(&mut bytes, random);
        }
        seal(&mut bytes);
        file.write_all_at(&bytes, range.start)?;
        let context = || format!("{part}, seed {seed}: {}, bytes {range:?}", path.display());
        let is_accepted =
            corpus.crash.keep_on_failure(|| run(&corpus, seed).map_err(|error| error.context(context())))?;
        *if is_accepted { &mut tally.accepted } else { &mut tally.refused } += 1;
        file.write_all_at(&original, range.start)?;
    }
    Ok(tally)
}

fn mutate(bytes: &mut [u8], random: &mut Rng) {
    // Headers and trailers are small and decide much, and most of the rest may be unused.
    let place = |random: &mut Rng| match random.u8(..4) {
        0 => random.usize(..bytes.len().min(160)),
        1 => bytes.len() - 1 - random.usize(..bytes.len().min(64)),
        _ => (0..50).map(|_| random.usize(..bytes.len())).find(|&at| bytes[at] != 0).unwrap_or(0),
    };
    let (at, from) = (place(random), place(random));
    let length = (1 << random.u8(..4)).min(bytes.len() - at.max(from));
    match random.u8(..6) {
        0 => bytes[at] ^= 1 << random.u8(..8),
        1 => bytes[at] = random.u8(..),
        2 => bytes[at] = bytes[at].wrapping_add_signed(random.i8(-2..=2)),
        3 => bytes[at..][..length].fill([0, 0x7f, 0x80, 0xff][random.usize(..4)]),
        // Among other things, this makes lists point back into themselves.
        4 => bytes.copy_within(from..from + length, at),
        _ => bytes[at] = random.choice(*b"09\n;=\"\\[/.").unwrap_or_default(),
    }
}

/// Whether the input is accepted.
fn run(corpus: &Corpus, seed: u64) -> Result<bool> {
    let (mut command, messages) = (Command::new(binary::debug()?), corpus.crash.path("messages"));
    command.args(&corpus.commands[seed as usize % corpus.commands.len()]);
    command
        .args(["--memory=16M", "--threads=1", "-q", "--datadir"])
        .arg(&corpus.datadir)
        .env("RUST_BACKTRACE", "1");
    let (mut child, started) =
        (command.stdout(Stdio::null()).stderr(File::create(&messages)?).spawn()?, Instant::now());
    // This fails only if the run is over already.
    let _ = prlimit(
        Some(Pid::from_child(&child)),
        Resource::Data,
        Rlimit { current: Some(MEMORY_LIMIT), maximum: Some(MEMORY_LIMIT) },
    );
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if started.elapsed() > PATIENCE => child.kill()?,
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    };
    let messages = String::from_utf8_lossy(&fs::read(messages)?).into_owned();
    match status.code() {
        Some(code @ (0 | 1 | 3 | 4)) if !messages.contains("panicked") => Ok(code != 1),
        _ => bail!("`{}` ended with {status}:\n{messages}", command_line(&command)),
    }
}
