//! What follows the end of a sound log can look like more of it. A real hole must be found all the same.

use anyhow::{Result, ensure};
use recover_tests::binary::Run;
use recover_tests::log_file::{HEADER_SIZE, LogFile};
use recover_tests::{Crash, Scenario, on_both_servers};

use crate::TABLE;

fn check_sound(crash: &Crash) -> Result<()> {
    let end = crash.log()?.scan()?.boundaries.pop();
    assert_eq!(Some(crash.recover(&crash.datadir(), &["--dry-run", "--no-rollback"])?.reached_lsn), end);
    Ok(())
}

/// Overwrites the log from `offset` bytes into the mini-transaction that is `count` before the end.
fn check_hole(crash: &Crash, count: usize, offset: u64, damage: impl Fn(u8) -> Vec<u8>) -> Result<()> {
    let (holed, boundaries) = (crash.duplicate()?, crash.log()?.scan()?.boundaries);
    let (log, start) = (holed.log()?, boundaries[boundaries.len() - 1 - count]);
    let (place, bytes) = (log.offset(start + offset) as u64, damage(log.byte(start + offset)));
    log.patch(place, &bytes)?;
    assert_eq!(holed.refusal(&[])?.number_after("last good LSN is ")?, start);
    Ok(())
}

/// Flips a bit of a checksum, which leaves the lengths as they are.
fn check_flipped_bit(crash: &Crash, count: usize) -> Result<()> {
    let ends = crash.log()?.scan()?.boundaries;
    check_hole(crash, count, ends[ends.len() - count] - ends[ends.len() - 1 - count] - 1, |byte| {
        vec![byte ^ 1]
    })
}

/// Small commits, the last of which leave the end of the log well inside a sector.
fn finish(mut scenario: Scenario) -> Result<Crash> {
    scenario.hold_purge()?;
    scenario.commit(&"UPDATE t SET k = k + 1 WHERE id = 1;".repeat(100))?;
    let first = LogFile::read(&scenario.datadir())?.first_lsn();
    while !(100..400).contains(&((scenario.lsn()? - first) % 512)) {
        scenario.commit("UPDATE t SET k = k + 1 WHERE id = 1")?;
    }
    scenario.crash()
}

#[test]
fn small_holes_near_the_end() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let crash = finish(scenario)?;
    check_sound(&crash)?;
    for count in [2, 5, 150] {
        check_flipped_bit(&crash, count)?;
    }
    check_hole(&crash, 6, 0, |_| vec![0; 10])?;
    check_hole(&crash, 40, 3, |_| vec![0; 512])
}

/// As a kill leaves a mapped log, when one thread has reserved its place and the next has already filled its own.
#[test]
fn an_unfinished_copy_across_a_block_is_the_end() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let crash = finish(scenario)?;
    let log = crash.log()?;
    let boundaries = log.scan()?.boundaries;
    let crosses = |lsns: &&[u64]| log.offset(lsns[0]) / 4096 < log.offset(lsns[1]) / 4096;
    let lsns = boundaries.windows(3).rfind(crosses).expect("the log has several blocks");
    let cut = crash.cut(lsns[2])?;
    cut.log()?.patch(log.offset(lsns[0]) as u64, &vec![0; (lsns[1] - lsns[0]) as usize])?;
    assert_eq!(cut.recover(&cut.datadir(), &["--dry-run", "--no-rollback"])?.reached_lsn, lsns[0]);
    Ok(())
}

#[test]
fn blobs_of_the_previous_lap_that_hold_log() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--innodb-log-file-size=4M"])?;
    scenario.commit(&format!("{TABLE}; CREATE TABLE b (b LONGBLOB)"))?;
    scenario.checkpoint()?;
    scenario.commit(&"UPDATE t SET k = k + 1 WHERE id = 1;".repeat(200))?;
    let log = LogFile::read(&scenario.datadir())?;
    let ends = log.scan()?.boundaries;
    // With the sequence bit of the second lap, which is the one that will look at them.
    let hex = |count: usize| -> String {
        let bit = |lsn: u64| if ends.binary_search(&(lsn + 5)).is_ok() { 0 } else { log.byte(lsn) };
        (ends[ends.len() - 1 - count]..ends[ends.len() - 1]).map(|lsn| format!("{:02x}", bit(lsn))).collect()
    };
    let patterns = [format!("ffffffff{}ffffffff", "00".repeat(13)), hex(500), hex(3) + &"00".repeat(50)];
    let mut middles = Vec::new();
    for pattern in patterns {
        let before = scenario.lsn()?;
        scenario
            .commit(&format!("INSERT INTO b VALUES (REPEAT(x'{pattern}', {}))", 1_200_000 / pattern.len()))?;
        middles.push(before.midpoint(scenario.lsn()?));
    }
    ensure!(log.lap(scenario.lsn()?) == 0);
    // The log ends before all of them, and then in each.
    let goals = [HEADER_SIZE + 100_000].into_iter().chain(middles).map(|lsn| lsn + log.capacity());
    for goal in goals {
        while scenario.lsn()? < goal {
            scenario.commit("UPDATE t SET c = REVERSE(c) WHERE id <= 200")?;
        }
        scenario.restart(&[], |datadir| Run::new(datadir, &["--dry-run"])?.exited_with(0).map(drop))?;
    }
    let crash = finish(scenario)?;
    check_sound(&crash)?;
    // The first pattern again, starting exactly where the log ends.
    let aligned = crash.duplicate()?;
    let log = aligned.log()?;
    let end = log.scan()?.boundaries.pop().expect("the log has an end");
    let place = log.offset(end) as u64;
    log.patch(place, &[&[0xFF; 4][..], &[0; 13], &[0xFF; 4]].concat())?;
    assert_eq!(aligned.recover(&aligned.datadir(), &["--dry-run", "--no-rollback"])?.reached_lsn, end);
    for count in [3, 150] {
        check_flipped_bit(&crash, count)?;
    }
    check_hole(&crash, 200, 0, |_| vec![0; 4096])
}

#[test]
fn what_resizing_under_load_leaves_behind_the_end() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario =
            Scenario::on(setup.with(&["--innodb-log-file-size=64M", "--innodb-buffer-pool-size=64M"]))?;
        scenario.commit(&format!("{TABLE}; CREATE TABLE b (id INT PRIMARY KEY, b LONGBLOB)"))?;
        scenario.commit("INSERT INTO b VALUES (1, '')")?;
        let mut writer = scenario.server().connect()?;
        // Whether the server gives up a pass is a matter of timing, so any outcome must do.
        for size in [4, 32, 4] {
            std::thread::scope(|scope| {
                let load =
                    scope.spawn(|| writer.run(&"UPDATE b SET b = REPEAT(MD5(RAND()), 30000);".repeat(12)));
                scenario
                    .commit(&format!("DO SLEEP(0.02); SET GLOBAL innodb_log_file_size = {size} << 20"))?;
                load.join().expect("no panic")
            })?;
        }
        let crash = finish(scenario)?;
        check_sound(&crash)?;
        check_flipped_bit(&crash, 150)?;
        crash.judge().map(drop)
    })
}
