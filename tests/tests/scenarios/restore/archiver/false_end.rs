//! A real server's log, replayed into a ring with the false end that its last block can show.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use recover_tests::archiver::{Archive, Archiver, TIMES};
use recover_tests::binary::Run;
use recover_tests::log_file::LogFile;
use recover_tests::{Crash, Scenario};
use rustix::process::Signal;

use crate::restore::flag;

/// Longer than the archiver waits for a doubtful end to change.
const OUTLASTING: Duration = Duration::from_millis(1700);

struct Replay {
    /// The data files from before the log, with all of it. On the first lap, a file offset is an LSN.
    whole: Crash,
    truth: Vec<u8>,
    boundaries: Vec<u64>,
    live: PathBuf,
    archive: PathBuf,
}

/// Mini-transactions that are shown at `range`, and lie `distance` bytes earlier.
struct FalseEnd {
    range: Range<u64>,
    distance: u64,
}

impl Replay {
    fn new() -> Result<Self> {
        let mut scenario = Scenario::new()?;
        scenario.commit("CREATE TABLE c (id INT PRIMARY KEY, n BIGINT); INSERT INTO c VALUES (1, 0)")?;
        let mut scenario = scenario.record()?;
        scenario.hold_purge()?;
        scenario.commit(&"UPDATE c SET n = n + 1;".repeat(2000))?;
        let whole = scenario.crash_recorded()?.unflushed;
        let log = whole.log()?;
        let (truth, boundaries) = (fs::read(log.path())?, log.scan()?.boundaries);
        Ok(Self { live: whole.copy("live")?, archive: whole.path("archive"), whole, truth, boundaries })
    }

    fn end(&self) -> u64 {
        self.boundaries[self.boundaries.len() - 1]
    }

    fn is_boundary(&self, lsn: u64) -> bool {
        self.boundaries.binary_search(&lsn).is_ok()
    }

    /// One that fills the rest of a block. If it `rejoins`, a true mini-transaction starts where it ends.
    fn false_end(&self, rejoins: bool) -> Result<FalseEnd> {
        for &start in &self.boundaries[1000..self.boundaries.len() - 1000] {
            for distance in (1..=8).map(|blocks| blocks * 4096).filter(|it| self.is_boundary(start - it)) {
                let block_end = start.next_multiple_of(4096);
                let count = self.boundaries.partition_point(|lsn| lsn + distance <= block_end);
                let end = self.boundaries[count - 1] + distance;
                if end > start + 200 && end < block_end && self.is_boundary(end) == rejoins {
                    return Ok(FalseEnd { range: start..end, distance });
                }
            }
        }
        None.context("no two blocks have a boundary at the same offset")
    }

    fn copy_of(&self, false_end: &FalseEnd, until: u64) -> &[u8] {
        let FalseEnd { range, distance } = false_end;
        &self.truth[(range.start - distance) as usize..(until - distance) as usize]
    }

    /// Gives the ring the true log up to `end`, and then `rest`.
    fn show(&self, end: u64, rest: &[u8]) -> Result<()> {
        let mut bytes = [&self.truth[..end as usize], rest].concat();
        bytes.resize(self.end() as usize + 8192, 0);
        LogFile::read(&self.live)?.patch(0, &bytes)
    }

    fn show_false(&self, false_end: &FalseEnd) -> Result<()> {
        self.show(false_end.range.start, self.copy_of(false_end, false_end.range.end.next_multiple_of(4096)))
    }

    fn archiver(&self, until: u64) -> Result<Archiver> {
        let mut archiver = Archiver::start(&self.live, &self.archive, &[])?;
        archiver.wait_for(until)?;
        Ok(archiver)
    }

    /// The archive has the true log up to `end` and nothing else, and its times name nothing else.
    fn check_archive(&self, end: u64) -> Result<()> {
        let archive = Archive::open(&self.archive)?;
        let first = archive.first_lsn()?;
        let expected = [&self.truth[first as usize..end as usize], &[0; 8192]].concat();
        assert!(archive.read(first..end + 8192)? == expected, "the archive is not the log up to {end}");
        let lsns = archive.timed_lsns()?;
        assert!(lsns.iter().all(|lsn| *lsn <= end && self.is_boundary(*lsn)), "{lsns:?}");
        Ok(())
    }

    /// Where a restore ends that takes its log from `folder`.
    fn restored_lsn(&self, folder: &Path, flags: &[&str]) -> Result<u64> {
        let base = self.whole.cut(self.boundaries[100])?;
        Ok(base.recover(&base.datadir(), &[&[&*flag("log-dir", folder)], flags].concat())?.reached_lsn)
    }

    /// Makes the archive one that release 0.1.0 has written, with `false_end` in it, up to `end`.
    fn forge_old_archive(&self, false_end: &FalseEnd, end: u64) -> Result<()> {
        let (start, false_lsn) = (false_end.range.start, false_end.range.end);
        let _ = fs::remove_dir_all(&self.archive);
        let true_end = if end == false_lsn { start } else { end };
        self.show(true_end, &[])?;
        self.archiver(true_end)?.stop()?;
        Archive::open(&self.archive)?.overwrite(start, self.copy_of(false_end, false_lsn))?;
        let samples = [start, false_lsn, end].map(|lsn| format!("{{\"time\":{lsn},\"lsn\":{lsn}}}\n"));
        fs::write(self.archive.join(TIMES), format!("{{\"version\":1}}\n{}", samples.concat()))?;
        let version =
            format!(r#"{{"path":"a/db.opt","content":null,"after":{false_lsn},"seen":{false_lsn}}}"#);
        Ok(writeln!(File::options().append(true).open(self.definitions())?, "{version}")?)
    }

    fn definitions(&self) -> PathBuf {
        self.archive.join("recover-definitions.jsonl")
    }
}

#[test]
fn it_stays_out_of_the_archive_and_out_of_a_restore() -> Result<()> {
    let replay = Replay::new()?;
    let false_end = replay.false_end(false)?;
    let start = false_end.range.start;
    replay.show(start, &[])?;
    let mut archiver = replay.archiver(start)?;
    replay.show_false(&false_end)?;
    assert_eq!(LogFile::read(&replay.live)?.scan()?.boundaries.pop(), Some(false_end.range.end));
    for (signal, code) in [(Signal::TERM, Some(0)), (Signal::KILL, None)] {
        std::thread::sleep(OUTLASTING);
        assert_eq!(replay.restored_lsn(&replay.archive, &[])?, start);
        archiver.end(signal, code)?;
        replay.check_archive(start)?;
        archiver = replay.archiver(start)?;
    }
    assert_eq!(replay.restored_lsn(&replay.live, &[])?, start);
    let snapshot = replay.whole.with_files(&replay.live)?;
    assert_eq!(snapshot.recover(&snapshot.datadir(), &[])?.reached_lsn, start);
    replay.whole.cut(start)?.judge_result(&snapshot.datadir())?;

    replay.show(replay.end(), &[])?;
    archiver.wait_for(replay.end())?;
    assert!(!archiver.end(Signal::TERM, Some(0))?.contains("repaired"));
    replay.check_archive(replay.end())
}

#[test]
fn one_that_looks_sound_and_lasts_is_taken_out_again() -> Result<()> {
    let replay = Replay::new()?;
    let false_end = replay.false_end(false)?;
    replay.show(false_end.range.start, replay.copy_of(&false_end, false_end.range.end))?;
    let mut archiver = replay.archiver(false_end.range.end)?;
    // It may as well be true, and the archiver has watched it for long enough.
    assert_eq!(replay.restored_lsn(&replay.archive, &[])?, false_end.range.end);
    replay.show(replay.end(), &[])?;
    archiver.wait_for(replay.end())?;
    assert!(archiver.end(Signal::TERM, Some(0))?.contains("repaired the archive"));
    replay.check_archive(replay.end())
}

#[test]
fn an_archive_of_the_first_release_is_repaired_or_refused() -> Result<()> {
    let replay = Replay::new()?;
    let (in_the_middle, at_the_end) = (replay.false_end(true)?, replay.false_end(false)?);
    for (false_end, end) in [(&in_the_middle, replay.end()), (&at_the_end, at_the_end.range.end)] {
        replay.forge_old_archive(false_end, end)?;
        replay.show(replay.end(), &[])?;
        assert!(replay.archiver(replay.end())?.end(Signal::TERM, Some(0))?.contains("repaired the archive"));
        replay.check_archive(replay.end())?;
        assert!(!Archive::open(&replay.archive)?.timed_lsns()?.contains(&false_end.range.end));
        let seen = if end == replay.end() { false_end.range.end } else { replay.end() };
        let text = fs::read_to_string(replay.definitions())?;
        let version: serde_json::Value =
            serde_json::from_str(text.lines().rfind(|it| it.contains("a/db.opt")).context("gone")?)?;
        assert_eq!((&version["after"], &version["seen"]), (&false_end.range.start.into(), &seen.into()));
        assert_eq!(replay.restored_lsn(&replay.archive, &[])?, replay.end());
    }

    replay.forge_old_archive(&at_the_end, at_the_end.range.end)?;
    assert_eq!(replay.restored_lsn(&replay.archive, &[])?, at_the_end.range.start);
    // A recovery leaves a ring that starts at the end of the log, if it cannot continue the old one.
    let later = replay.whole.path("later");
    Run::new(&replay.whole.datadir(), &[flag("output", &later)])?.exited_with(0)?;
    let refusal = Run::new(&later, &["archive", &flag("to", &replay.archive)])?.exited_with(1)?;
    let advice = refusal.number_after("serves up to LSN ")?;
    assert_eq!(
        replay.restored_lsn(&replay.archive, &[&format!("--target-lsn={advice}")])?,
        at_the_end.range.start
    );
    Ok(())
}

#[test]
fn true_log_that_the_ring_has_lost_is_no_false_end() -> Result<()> {
    let replay = Replay::new()?;
    replay.archiver(replay.end())?.stop()?;
    replay.show(replay.boundaries[replay.boundaries.len() - 7], &[])?;
    let refusal = Run::new(&replay.live, &["archive", &flag("to", &replay.archive)])?.exited_with(1)?;
    assert!(refusal.stderr.contains("does not continue the archive"), "{refusal:?}");
    replay.check_archive(replay.end())
}

#[test]
fn an_archiver_that_cannot_go_on_says_so() -> Result<()> {
    let replay = Replay::new()?;
    let stuck = replay.boundaries[2000];
    replay.show(stuck, &[])?;
    let archiver = replay.archiver(stuck)?;
    replay
        .show(stuck, &[&[0xEE; 100], &replay.truth[stuck as usize + 100..replay.end() as usize]].concat())?;
    let messages = archiver.end(Signal::CONT, Some(1))?;
    assert!(messages.contains("no longer advances") && messages.contains(&format!("up to LSN {stuck}.")));
    replay.check_archive(stuck)
}
