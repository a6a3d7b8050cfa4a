//! `--target-lsn`: where it stops, and what it refuses. The sweep tries many more targets.

use std::fs;

use anyhow::Result;
use recover_tests::files::is_zero;
use recover_tests::{Crash, Recording, Scenario};

use crate::TABLE;

/// Records two committed updates with `later` after them. Returns the LSN between the updates, too.
fn record(later: &str) -> Result<(Recording, u64)> {
    let mut scenario = Scenario::with_options(&["--innodb-immediate-scrub-data-uncompressed=ON"])?;
    scenario.commit(&format!("{TABLE}; CREATE TABLE other LIKE t; INSERT INTO other SELECT * FROM t"))?;
    let mut scenario = scenario.record()?;
    scenario.commit("UPDATE t SET k = -1 WHERE id <= 500")?;
    let between = scenario.lsn()?;
    scenario.commit(&format!("UPDATE t SET c = 'second' WHERE id <= 500; {later}"))?;
    scenario.purge()?;
    scenario.checkpoint()?;
    Ok((scenario.crash_recorded()?, between))
}

/// Checks that `target` is refused, and that the offer is exact. Returns the earliest LSN on offer.
fn refuse(crash: &Crash, target: u64) -> Result<u64> {
    let flag = |lsn: u64| format!("--target-lsn={lsn}");
    let (earliest, latest) = crash.refusal(&[&flag(target)])?.reachable()?;
    assert_eq!(Some(&latest), crash.log()?.scan()?.boundaries.last());
    assert!(
        earliest <= latest && !(earliest..=latest).contains(&target),
        "{target} is in {earliest}..={latest}"
    );
    crash.refusal(&[&flag(earliest - 1)])?;
    let report = crash.recover(&crash.copy("earliest")?, &[&flag(earliest), "--no-rollback"])?;
    assert_eq!(report.reached_lsn, earliest);
    Ok(earliest)
}

#[test]
fn a_target_includes_what_ends_at_it_and_nothing_later() -> Result<()> {
    let (recording, between) = record("DO 0")?;
    let crash = recording.unflushed;
    let boundaries = crash.log()?.scan()?.boundaries;
    let index = boundaries.partition_point(|&end| end < between) / 2;
    let (before, end) = (boundaries[index - 1], boundaries[index]);
    for (target, reached) in [(end, end), (end - 1, before)] {
        let report = crash.with_target(target)?.judge()?;
        assert_eq!(report.reached_lsn, reached);
        assert!((1..500).contains(&report.rows_rolled_back()), "{report:?}");
    }
    assert_eq!(crash.with_target(between)?.judge()?.rolled_back, []);
    Ok(())
}

#[test]
fn before_the_checkpoint_marker_or_after_the_log() -> Result<()> {
    let crash = record("DO 0")?.0.unflushed;
    let log = crash.log()?;
    let boundaries = log.scan()?.boundaries;
    for target in [log.checkpoint_lsn()? - 1000, log.checkpoint_lsn()?, boundaries[boundaries.len() - 1] + 1]
    {
        // After a clean shutdown the marker is the first mini-transaction.
        assert_eq!(refuse(&crash, target)?, boundaries[0]);
    }
    Ok(())
}

#[test]
fn a_page_is_past_the_target() -> Result<()> {
    let (recording, between) = record("DO 0")?;
    let crash = recording.unflushed;
    fs::copy(recording.killed.datadir().join("test/t.ibd"), crash.datadir().join("test/t.ibd"))?;
    let earliest = refuse(&crash, between)?;
    crash.with_target(earliest)?.judge().map(drop)
}

#[test]
fn a_page_that_the_log_before_the_target_never_mentions_is_past_it() -> Result<()> {
    let (recording, between) = record("UPDATE other SET k = -1 WHERE id = 1000")?;
    let crash = recording.unflushed;
    fs::copy(recording.killed.datadir().join("test/other.ibd"), crash.datadir().join("test/other.ibd"))?;
    refuse(&crash, between).map(drop)
}

#[test]
fn a_file_was_deleted_after_the_target() -> Result<()> {
    let (recording, between) = record("DROP TABLE other")?;
    let crash = recording.unflushed;
    // While the file is still there, the deletion can be left out.
    crash.with_target(between)?.judge()?;
    fs::remove_file(crash.datadir().join("test/other.ibd"))?;
    refuse(&crash, between).map(drop)
}

#[test]
fn a_file_was_renamed_after_the_target() -> Result<()> {
    let (recording, between) = record("RENAME TABLE other TO renamed")?;
    let crash = recording.unflushed;
    fs::rename(crash.datadir().join("test/other.ibd"), crash.datadir().join("test/renamed.ibd"))?;
    refuse(&crash, between).map(drop)
}

#[test]
fn a_page_in_use_at_the_target_was_wiped() -> Result<()> {
    let (recording, between) = record("DELETE FROM other")?;
    let crash = recording.unflushed;
    // Only the wiping reaches the disk, so that no page's LSN gives the future away.
    let path = crash.datadir().join("test/other.ibd");
    let (mut early, late) = (fs::read(&path)?, fs::read(recording.killed.datadir().join("test/other.ibd"))?);
    let mut wiped = 0;
    for (early, late) in early.chunks_mut(16384).zip(late.chunks(16384)) {
        if is_zero(late) && !is_zero(early) {
            early.fill(0);
            wiped += 1;
        }
    }
    assert!(wiped > 0, "the server scrubbed nothing");
    fs::write(path, early)?;
    let earliest = refuse(&crash, between)?;
    crash.with_target(earliest)?.judge().map(drop)
}
