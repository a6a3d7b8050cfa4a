//! Damaged and awkward directories: the right result, or a refusal that names the cause and changes nothing.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Result, bail};
use recover_tests::files::{Fingerprint, list_files};
use recover_tests::server::Server;
use recover_tests::{Crash, Scenario, binary};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use crate::TABLE;

/// Both tables have redo and undo pending.
fn crash() -> Result<Crash> {
    let mut scenario = Scenario::with_options(&["--innodb-doublewrite=0"])?;
    scenario.commit(TABLE)?;
    scenario
        .commit("CREATE DATABASE other; CREATE TABLE other.u LIKE t; INSERT INTO other.u SELECT * FROM t")?;
    scenario.checkpoint()?;
    scenario.commit("UPDATE t SET k = k + 1; UPDATE other.u SET k = k + 1")?;
    scenario.leave_open("DELETE FROM t WHERE id < 500; DELETE FROM other.u WHERE id < 500")?;
    scenario.crash()
}

fn open(path: &Path) -> Result<File> {
    Ok(File::options().write(true).open(path)?)
}

/// Damages a copy, which must then be refused with all of `words`. Returns that copy.
fn refused(crash: &Crash, words: &[&str], damage: impl FnOnce(&Path) -> Result<()>) -> Result<Crash> {
    let damaged = crash.duplicate()?;
    damage(&damaged.datadir())?;
    let run = damaged.refusal(&[])?;
    assert!(words.iter().all(|word| run.stderr.contains(word)), "not all of {words:?} in {run:?}");
    Ok(damaged)
}

#[test]
fn each_unusable_log_is_refused_by_its_own_name() -> Result<()> {
    let crash = crash()?;
    let log = |datadir: &Path| open(&datadir.join("ib_logfile0"));
    refused(&crash, &["is missing"], |datadir| Ok(fs::remove_file(datadir.join("ib_logfile0"))?))?;
    let scan = crash.log()?.scan()?;
    let middle = scan.boundaries[scan.boundaries.len() / 2] - crash.log()?.first_lsn() + 12288;
    for (length, words) in
        [(0, "is empty"), (5000, "cut short"), (middle, "cut short"), (middle & !4095, "cut short")]
    {
        refused(&crash, &[words], |datadir| Ok(log(datadir)?.set_len(length)?))?;
    }
    for (format, creator, words) in [
        (104, "MariaDB 10.4.1", ["10.2 to 10.4", "cannot be told"]),
        (0, "", ["10.1 or older", "10.5 and later"]),
        (1, "MySQL 5.7.44", ["MySQL", "10.5 and later"]),
        (6, "MySQL 8.0.30", ["MySQL", "10.5 and later"]),
    ] {
        let mut block = [&u32::to_be_bytes(format)[..], &[0; 12], creator.as_bytes()].concat();
        block.resize(508, 0);
        block.extend(crc32c::crc32c(&block).to_be_bytes());
        refused(&crash, &words, |datadir| Ok(log(datadir)?.write_all_at(&block, 0)?))?;
    }
    let marker = crash.log()?.checkpoint_lsn()? - crash.log()?.first_lsn() + 12288;
    refused(&crash, &["FILE_CHECKPOINT"], |datadir| Ok(log(datadir)?.write_all_at(&[0; 16], marker)?))
        .map(drop)
}

#[test]
fn a_hole_in_the_log_is_refused_until_the_loss_is_accepted() -> Result<()> {
    let crash = crash()?;
    let boundaries = crash.log()?.scan()?.boundaries;
    let offset = (boundaries[boundaries.len() / 4] - crash.log()?.first_lsn() + 12288) & !4095;
    let holed = refused(&crash, &["valid log follow"], |datadir| {
        Ok(open(&datadir.join("ib_logfile0"))?.write_all_at(&[0; 4096], offset)?)
    })?;
    let last_good = holed.refusal(&[])?.number_after("last good LSN is ")?;
    assert_eq!(holed.log()?.scan()?.boundaries.last(), Some(&last_good));
    holed.with_target(last_good)?.judge().map(drop)
}

#[test]
fn an_old_log_beside_newer_files() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    let (crashed, mut clean) = (fs::read(scenario.datadir().join("ib_logfile0"))?, Vec::new());
    scenario.restart(&[], |datadir| {
        fs::read(datadir.join("ib_logfile0")).map(|log| clean = log).map_err(Into::into)
    })?;
    scenario.commit("DELETE FROM t WHERE id < 100")?;
    scenario.checkpoint()?;
    let crash = scenario.crash()?;
    for old in [crashed, clean] {
        refused(&crash, &["newer than the log"], |datadir| Ok(fs::write(datadir.join("ib_logfile0"), old)?))?;
    }
    Ok(())
}

#[test]
fn a_lost_table_is_named_and_can_be_given_up() -> Result<()> {
    let crash = crash()?;
    let file = |datadir: &Path| datadir.join("other/u.ibd");
    let twins = |datadir: &Path| {
        fs::copy(file(datadir), datadir.join("other/one.ibd"))?;
        Ok(fs::rename(file(datadir), datadir.join("other/two.ibd"))?)
    };
    let cases = [
        refused(&crash, &["u.ibd", "missing"], |datadir| Ok(fs::remove_file(file(datadir))?))?,
        refused(&crash, &["u.ibd", "missing"], |datadir| Ok(fs::remove_dir_all(datadir.join("other"))?))?,
        refused(&crash, &["u.ibd", "truncated"], |datadir| Ok(open(&file(datadir))?.set_len(100_000)?))?,
        refused(&crash, &["one.ibd", "two.ibd"], twins)?,
        refused(&crash, &["u.ibd", "page 8", "other/u", "index"], |datadir| {
            Ok(open(&file(datadir))?.write_all_at(&[7; 4096], 8 * 16384 + 8192)?)
        })?,
    ];
    for damaged in cases {
        assert!(damaged.refusal(&[])?.stderr.contains("--skip-table"));
        let datadir = damaged.datadir();
        let report = damaged.run(&datadir, &["--skip-table=other.u", "--json"])?.exited_with(0)?.json()?;
        assert_eq!(report["skipped_tables"], serde_json::json!(["other/u"]));
        assert!(!file(&datadir).exists());
        let server = Server::start(damaged.setup(), &datadir)?;
        let mut connection = server.connect()?;
        assert_eq!(server.transactions_found()?, 0);
        assert_eq!(connection.value("SELECT COUNT(*) FROM t WHERE k = id * 7919 % 1000 + 1")?, "2000");
        assert!(connection.run("SELECT * FROM other.u").is_err());
    }
    Ok(())
}

#[test]
fn a_table_with_only_undo_pending_is_missed_too() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.leave_open("DELETE FROM t WHERE id < 500")?;
    scenario.checkpoint()?;
    let damaged = refused(&scenario.crash()?, &["t.ibd", "--skip-table"], |datadir| {
        Ok(fs::remove_file(datadir.join("test/t.ibd"))?)
    })?;
    damaged.recover(&damaged.datadir(), &["--skip-table=test.t"])?;
    assert_eq!(Server::start(damaged.setup(), &damaged.datadir())?.transactions_found()?, 0);
    Ok(())
}

#[test]
fn clutter_is_tolerated() -> Result<()> {
    let crash = crash()?;
    let copy = crash.copy("ours")?;
    fs::create_dir(copy.join("lost+found"))?;
    for name in [".hidden", "test/._t.ibd", "lost+found/#12", "tc.log"] {
        fs::write(copy.join(name), "clutter")?;
    }
    assert!(crash.recover(&copy, &[])?.warnings.iter().any(|warning| warning.contains("tc.log")));
    fs::remove_file(copy.join("tc.log"))?;
    // The server complains of it.
    fs::remove_dir_all(copy.join("lost+found"))?;
    crash.judge_result(&copy)
}

#[test]
fn nothing_is_written_through_links_or_into_the_source() -> Result<()> {
    let crash = crash()?;
    let (source, before) = (crash.datadir(), Fingerprint::of(&crash.datadir())?);
    for (name, flag) in [("hard", "-al"), ("symbolic", "-as")] {
        assert!(Command::new("cp").arg(flag).arg(&source).arg(crash.path(name)).status()?.success());
        assert!(
            crash.recover(&crash.path(name), &[])?.warnings.iter().any(|warning| warning.contains("links"))
        );
        assert_eq!(before.differences(&Fingerprint::of(&source)?), [""; 0]);
    }
    crash.judge_result(&crash.path("hard"))?;
    let linked_schema = crash.copy("schema")?;
    fs::remove_dir_all(linked_schema.join("other"))?;
    std::os::unix::fs::symlink(source.join("other"), linked_schema.join("other"))?;
    assert!(crash.run(&linked_schema, &[])?.exited_with(1)?.stderr.contains("outside the copy"));
    for output in [source.join("inside"), crash.path("hard")] {
        crash.run(&source, &[&format!("--output={}", output.display())])?.exited_with(1)?;
    }
    assert_eq!(before.differences(&Fingerprint::of(&source)?), [""; 0]);
    Ok(())
}

#[test]
fn a_path_in_the_log_cannot_leave_the_directory() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit("CREATE DATABASE ab")?;
    scenario.checkpoint()?;
    scenario.commit("CREATE TABLE ab.t (id INT)")?;
    let crash = scenario.crash()?;
    for (name, words) in [(b"./../t.ibd", "no safe name"), (b"./a\x1b\n\t.ibd", "\\")] {
        let hostile = refused(&crash, &[words], |datadir| {
            recover_tests::log_file::LogFile::read(datadir)?.edit_frames(|frame| {
                if let Some(at) = frame.windows(name.len()).position(|window| window == b"./ab/t.ibd") {
                    frame[at..][..name.len()].copy_from_slice(name);
                }
            })
        })?;
        assert!(!hostile.path("t.ibd").exists() && !hostile.refusal(&[])?.stderr.contains('\x1b'));
        assert!(hostile.refusal(&["--json"])?.json()?["error"].is_string());
    }
    Ok(())
}

/// A run on a new copy, `disturbed`, that stands still while the file `sign` exists. A run that gets past that
/// unseen is repeated.
fn stopped_at(crash: &Crash, sign: &str) -> Result<Child> {
    const ATTEMPTS: u32 = 50;
    for _ in 0..ATTEMPTS {
        let copy = crash.copy("disturbed")?;
        let mut command = Command::new(binary::debug()?);
        command.args(["--threads=1", "-q", "--datadir"]).arg(&copy);
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
        while !copy.join(sign).exists() && child.try_wait()?.is_none() {
            std::thread::yield_now();
        }
        if child.try_wait()?.is_none() {
            let id = Pid::from_child(&child);
            kill_process(id, Signal::STOP)?;
            waitid(WaitId::Pid(id), WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)?;
            // The journal outlasts the rest of the run by a moment.
            let has_work_left = !copy.join("recover.json").exists();
            if copy.join(sign).exists() && has_work_left && child.try_wait()?.is_none() {
                return Ok(child);
            }
            child.kill()?;
        }
        child.wait()?;
    }
    bail!("none of {ATTEMPTS} runs was seen with {sign}")
}

#[test]
fn signals_at_any_moment_of_a_large_run() -> Result<()> {
    let mut scenario =
        Scenario::with_options(&["--innodb-log-file-size=64M", "--innodb-buffer-pool-size=128M"])?;
    scenario.commit(&TABLE.replace("2000", "60000"))?;
    scenario.leave_open("UPDATE t SET k = k + 1, c = MD5(c)")?;
    let crash = scenario.crash()?;
    let (expected, copy) = (crash.copy("undisturbed")?, crash.path("disturbed"));
    crash.recover(&expected, &["--threads=1"])?;
    // Each case waits for a sign of how far the run has come, so that none depends on its speed.
    let cases = [
        ("recover.journal", Signal::INT),
        ("recover.journal", Signal::KILL),
        ("ib_logfile0.recovering", Signal::KILL),
    ];
    for (sign, signal) in cases {
        let child = stopped_at(&crash, sign)?;
        if signal == Signal::INT {
            assert!(crash.run(&copy, &[])?.exited_with(1)?.stderr.contains("locked"));
            assert!(Server::start(&crash.setup().with(&["--aria-log-dir-path={datadir}"]), &copy).is_err());
        }
        kill_process(Pid::from_child(&child), signal)?;
        kill_process(Pid::from_child(&child), Signal::CONT)?;
        let output = child.wait_with_output()?;
        if signal == Signal::INT {
            let advises = String::from_utf8_lossy(&output.stderr).contains("same command");
            assert!(advises && !output.status.success(), "{output:?}");
        } else {
            assert_eq!(output.status.signal(), Some(signal.as_raw()), "{output:?}");
            assert!(copy.join(sign).exists(), "the kill came after {sign} was gone");
        }
        crash.recover(&copy, &["--threads=1"])?;
        for name in list_files(&expected)?.iter().filter(|name| name.to_string_lossy().contains("ibd")) {
            assert!(fs::read(copy.join(name))? == fs::read(expected.join(name))?, "{name:?} after {sign}");
        }
    }
    Ok(())
}
