//! The disk dies at every operation of a run in turn. The same command must then finish the job.

mod device;
mod formats;
mod reads;
mod replacements;
mod room;

use std::collections::BTreeMap;
use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, ensure};
use device::Dying;
use recover::archive::{ArchiveOptions, archive};
use recover::{Aftermath, Destination, Options, Silent, recover};
use recover_storage::Storage;
use recover_tests::Scenario;
use recover_tests::files::{copy_datadir, list_files, scratch};
use recover_tests::server::{Server, Setup};

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, c VARCHAR(900), KEY (c(20)));
    INSERT INTO t SELECT seq, REPEAT(MD5(seq), 20) FROM seq_1_to_150";

#[derive(Clone, Copy, Debug)]
enum Death {
    Killed,
    /// Unsynced contents are lost, while directory entries survive.
    ContentsLost,
    AllLost,
}

type Contents = BTreeMap<PathBuf, Vec<u8>>;

/// All but the record, which has timings in it.
fn contents(folder: &Path) -> Result<Contents> {
    let names = list_files(folder)?.into_iter().filter(|name| name != Path::new("recover.json"));
    names.map(|name| Ok((name.clone(), fs::read(folder.join(name))?))).collect()
}

fn differences<'a>(left: &'a Contents, right: &'a Contents) -> Vec<&'a PathBuf> {
    left.keys().chain(right.keys()).filter(|name| left.get(*name) != right.get(*name)).collect()
}

/// Calls `run` with a dying disk, and then `check`, for every way and moment of death.
fn at_every_operation(
    mut run: impl FnMut(Storage) -> Result<()>,
    mut check: impl FnMut() -> Result<()>,
) -> Result<()> {
    for last in 0.. {
        let mut has_died = false;
        for death in [Death::Killed, Death::ContentsLost, Death::AllLost] {
            let graveyard = scratch()?;
            let disk = Arc::new(Dying::new(last, graveyard.path()));
            let context = || format!("{death:?} after {last} operations");
            run(Storage::new(disk.clone())).with_context(context)?;
            if !matches!(death, Death::Killed) {
                disk.lose_power(matches!(death, Death::AllLost))?;
            }
            check().with_context(context)?;
            has_died = disk.has_died();
        }
        if !has_died {
            println!("{last} operations");
            ensure!(last > 10, "the run hardly wrote");
            break;
        }
    }
    Ok(())
}

fn options(datadir: &Path) -> Options {
    let mut options = Options::new(datadir);
    options.threads = NonZeroUsize::new(1);
    options
}

/// The files of other engines would only slow the copying down.
fn strip_system_schemas(folder: &Path) -> Result<()> {
    let schemas = ["mysql", "sys", "performance_schema"].map(|name| folder.join(name));
    for schema in schemas.iter().filter(|path| path.exists()) {
        for name in list_files(schema)?.iter().filter(|name| !name.to_string_lossy().contains(".ibd")) {
            fs::remove_file(schema.join(name))?;
        }
    }
    Ok(())
}

fn survives(source: &Path, adjust: impl Fn(&mut Options)) -> Result<()> {
    strip_system_schemas(source)?;
    let folder = scratch()?;
    let mut options = options(&folder.path().join("copy"));
    adjust(&mut options);
    let result = match &options.destination {
        Destination::Directory(output) => output.clone(),
        _ => options.datadir.clone(),
    };
    let prepare = || {
        if result.exists() {
            fs::remove_dir_all(&result)?;
        }
        if options.datadir.exists() { Ok(()) } else { copy_datadir(source, &options.datadir) }
    };
    prepare()?;
    let before = contents(source)?;
    recover(&options, &Silent)?;
    let expected = contents(&result)?;
    let has_finished = std::cell::Cell::new(false);
    let run = |storage| {
        prepare()?;
        let mut dying = options.clone();
        dying.storage = storage;
        let outcome = recover(&dying, &Silent);
        has_finished.set(outcome.is_ok());
        let claims_no_change = outcome.is_err_and(|error| error.aftermath() == Aftermath::Unchanged);
        ensure!(
            !claims_no_change || options.datadir.join("ib_logfile0").exists(),
            "it changed the directory"
        );
        Ok(())
    };
    at_every_operation(run, || {
        if has_finished.get() || result.join("ib_logfile0").exists() {
            let mut found = contents(&result)?;
            found.retain(|name, _| {
                !["recover.", ".recover-"].iter().any(|ours| name.to_string_lossy().contains(ours))
            });
            let is_sound = found == expected || (found == before && !has_finished.get());
            ensure!(is_sound, "a server would start on a mixture: {:?}", differences(&found, &expected));
        }
        recover(&options, &Silent)?;
        let found = contents(&result)?;
        ensure!(found == expected, "the second run differs in {:?}", differences(&found, &expected));
        Ok(())
    })
}

fn small_server() -> Result<Scenario> {
    let mut scenario = Scenario::with_options(&[
        "--innodb-log-file-size=4M",
        "--innodb-data-file-path=ibdata1:10M:autoextend",
    ])?;
    scenario.commit(TABLE)?;
    Ok(scenario)
}

#[test]
fn redo_with_file_operations() -> Result<()> {
    let mut scenario = small_server()?;
    scenario.commit("CREATE TABLE a SELECT 1 AS i; CREATE TABLE b SELECT 2 AS i")?;
    let mut scenario = scenario.record()?;
    scenario.commit("RENAME TABLE a TO x, t TO a, x TO t; DROP TABLE b; CREATE DATABASE d; CREATE TABLE d.t SELECT * FROM a")?;
    survives(&scenario.crash_recorded()?.unflushed.datadir(), |_| {})
}

#[test]
fn rollback_with_splits_in_place_and_into_an_output() -> Result<()> {
    let mut scenario = small_server()?;
    scenario.leave_open("UPDATE t SET c = ''")?;
    let crash = scenario.crash()?;
    survives(&crash.datadir(), |_| {})?;
    survives(&crash.datadir(), |options| {
        options.destination = Destination::Directory(options.datadir.with_file_name("output"))
    })
}

#[test]
fn an_incremental_backup() -> Result<()> {
    let (mut scenario, folder) = (small_server()?, scratch()?);
    let (full, increment) = (folder.path().join("full"), folder.path().join("increment"));
    scenario.backup(&full, None)?;
    scenario.commit("RENAME TABLE t TO u; CREATE DATABASE d; CREATE TABLE d.t SELECT * FROM u")?;
    scenario.leave_open("DELETE FROM u")?;
    scenario.checkpoint()?;
    scenario.backup(&increment, Some(&full))?;
    strip_system_schemas(&increment)?;
    survives(&full, |options| options.incremental_dirs = vec![increment.clone()])
}

#[test]
fn the_archiver() -> Result<()> {
    let (mut scenario, folder) = (Scenario::new()?, scratch()?);
    let [base, begun, to] = ["base", "begun", "to"].map(|name| folder.path().join(name));
    let archive_once = |live: &Path, to: &Path, storage| {
        let mut options = ArchiveOptions::new(options(live), to);
        (options.file_size, options.source.storage) = (4 << 20, storage);
        archive(&options, &AtomicBool::new(true), &mut |_| {})
    };
    scenario.restart(&[], |live| copy_datadir(live, &base))?;
    archive_once(&scenario.datadir(), &begun, Storage::default())?;
    scenario.commit(TABLE)?;
    let start = scenario.lsn()?;
    while scenario.lsn()? < start + (4 << 20) {
        scenario.commit("UPDATE t SET c = REPEAT(MD5(c), 20)")?;
    }
    let crash = scenario.crash()?;
    let mut restore = options(&base);
    (restore.log_dir, restore.destination) = (Some(to.clone()), Destination::DryRun);
    let end = crash.log()?.scan()?.boundaries.pop();
    let run = |storage| {
        copy_datadir(&begun, &to)?;
        drop(archive_once(&crash.datadir(), &to, storage));
        Ok(())
    };
    at_every_operation(run, || {
        archive_once(&crash.datadir(), &to, Storage::default())?;
        ensure!(Some(recover(&restore, &Silent)?.reached_lsn.0) == end, "the archive is short");
        Ok(())
    })
}

#[test]
fn no_server_starts_in_between() -> Result<()> {
    let folder = scratch()?;
    let datadir = formats::interrupt(folder.path())?;
    let error = Server::start(&Setup::small()?, &datadir).err().context("the server started")?;
    assert!(format!("{error:#}").contains("ib_logfile0"), "{error:#}");
    assert_eq!(recover(&options(&datadir), &Silent)?.rolled_back.len(), 2);
    Ok(())
}

#[test]
fn a_second_run_with_another_target_is_refused_and_leaves_the_first_finished() -> Result<()> {
    let folder = scratch()?;
    let mut options = options(&formats::interrupt(folder.path())?);
    options.target = recover::Target::Lsn(recover::Lsn(100_000));
    let error = recover(&options, &Silent).err().context("it went back in time")?;
    assert!(error.to_string().contains("cannot stop at LSN"), "{error}");
    assert_eq!(error.aftermath(), Aftermath::EarlierRunFinished);
    options.target = recover::Target::End;
    assert!(recover(&options, &Silent)?.already_done);
    Ok(())
}
