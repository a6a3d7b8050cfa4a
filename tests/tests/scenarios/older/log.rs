//! The log of blocks: wrapped, torn, with a hole, and encrypted.

use std::path::Path;

use anyhow::{Context, Result};
use recover_tests::log_file::LogFile;
use recover_tests::log_file::blocks::{BLOCK, PAYLOAD};
use recover_tests::server::Setup;
use recover_tests::{Crash, Scenario};

use crate::TABLE;
use crate::encryption::{PLAIN_TEXT, files_with, key_file, key_flag, with_keys};
use crate::layouts::{crash_with, judge};

/// No page was written after its checkpoint. Its log goes round the end of the file, and has a rename.
fn wrapped() -> Result<Crash> {
    let mut scenario = Scenario::on(Setup::small_older()?.with(&["--innodb-log-file-size=4M"]))?;
    scenario.commit(&format!("{TABLE}; CREATE TABLE a (id INT)"))?;
    let log = LogFile::read(&scenario.datadir())?;
    while !(100_000..250_000)
        .contains(&(log.capacity() as usize - log.offset(scenario.lsn()?) % log.capacity() as usize))
    {
        scenario.commit("UPDATE t SET c = REPEAT(MD5(c), 3) WHERE id <= 100")?;
        scenario.purge()?;
    }
    let mut scenario = scenario.record()?;
    scenario.commit("RENAME TABLE a TO b, b TO a; UPDATE t SET c = MD5(c)")?;
    scenario.leave_open("DELETE FROM t WHERE id <= 500")?;
    let crash = scenario.crash_recorded()?.unflushed;
    let log = crash.log()?;
    assert!(log.offset(end_of(&crash)?) < log.offset(log.checkpoint_lsn()?), "the log has not wrapped");
    Ok(crash)
}

fn end_of(crash: &Crash) -> Result<u64> {
    crash.log()?.scan()?.boundaries.pop().context("the log is empty")
}

/// A copy in which the block that holds `lsn` has a wrong checksum.
fn spoil(crash: &Crash, lsn: u64) -> Result<Crash> {
    let copy = crash.duplicate()?;
    let log = copy.log()?;
    let (offset, byte) = (log.offset(lsn) as u64, log.byte(lsn));
    log.patch(offset, &[!byte])?;
    Ok(copy)
}

#[test]
fn wrapped_torn_and_with_a_hole() -> Result<()> {
    let crash = wrapped()?;
    let end = end_of(&crash)?;
    assert_eq!(crash.judge()?.rows_rolled_back(), 500);
    assert!(spoil(&crash, end)?.judge()?.reached_lsn < end - end % BLOCK);

    let boundaries = crash.log()?.scan()?.boundaries;
    let holed = spoil(&crash, boundaries[boundaries.len() / 2])?;
    let refusal = holed.refusal(&[])?;
    assert!(refusal.stderr.contains("damaged in the middle"), "{refusal:?}");
    let last_good = refusal.number_after("--target-lsn ")?;
    assert_eq!(last_good, end_of(&holed)?);
    holed.with_target(last_good)?.judge()?;

    // A mini-transaction that fills its block counts only with the next.
    let filling =
        *boundaries.iter().find(|end| *end % BLOCK == PAYLOAD.start).context("none fills its block")?;
    assert_eq!(crash.cut(filling)?.judge()?.reached_lsn, filling);
    Ok(())
}

#[test]
fn inspect_log_and_trx_read_it() -> Result<()> {
    let crash = wrapped()?;
    let (datadir, log) = (crash.datadir(), crash.log()?);
    let inspected = crash.run(&datadir, &["inspect", "--json"])?.exited_with(0)?.json()?;
    assert_eq!(inspected["latest_reachable_lsn"], end_of(&crash)?, "{inspected}");
    assert_eq!(inspected["checkpoint_lsn"], log.checkpoint_lsn()?, "{inspected}");
    assert_eq!(inspected["logs"][0]["blocks"], true, "{inspected}");
    let records = crash.run(&datadir, &["log"])?.exited_with(0)?.stdout;
    assert_eq!(records.matches("FILE_RENAME").count(), 2);
    let listing = crash.run(&datadir, &["trx"])?.exited_with(0)?.stdout;
    assert!(listing.contains("2000") && listing.contains("500"), "{listing}");
    Ok(())
}

#[test]
fn encrypted_in_both_modes() -> Result<()> {
    for mode in ["aes_cbc", "aes_ctr"] {
        let (setup, keys) = with_keys(&Setup::small_older()?, mode)?;
        let crash = crash_with(setup.with(&["--innodb-encrypt-log=ON"]), &["ENCRYPTED=YES"])?;
        let wrong = key_flag(&key_file("other", "1;00112233445566778899aabbccddeeff\n")?);
        assert!(crash.refusal(&[])?.stderr.contains("ib_logfile0 is encrypted. Name the server's key file"));
        assert!(crash.refusal(&[&wrong])?.stderr.contains("ib_logfile0 cannot be decrypted with key 1"));
        let crash = crash.with_flags(&[&keys]);
        judge(&crash)?;
        let readable = files_with(&crash.path("ours"), PLAIN_TEXT)?;
        // The undo log is in the system tablespace, which this server leaves plain.
        assert!(readable.iter().all(|file| file == Path::new("ibdata1")), "{readable:?}");
    }
    Ok(())
}
