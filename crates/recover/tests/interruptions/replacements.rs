//! Files of which most pages change are written anew, and renamed into place.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use recover::{Destination, Options, Silent, recover};
use recover_storage::Storage;
use recover_tests::Crash;
use recover_tests::files::{copy_datadir, scratch};

use crate::device::Dying;
use crate::{contents, differences, options, small_server, survives};

/// The smallest file that is replaced goes with the memory.
fn replace_small_files(options: &mut Options) {
    options.memory = Options::MINIMUM_MEMORY;
}

/// Redo changes all of `t` and swaps its name. The rollback then frees some of its pages.
fn crash() -> Result<Crash> {
    let mut scenario = small_server()?;
    scenario.commit("CREATE TABLE u SELECT 1 AS i")?;
    let mut scenario = scenario.record()?;
    scenario.commit("UPDATE t SET c = REVERSE(c); RENAME TABLE t TO x, u TO t, x TO u")?;
    scenario.leave_open("INSERT INTO u SELECT seq, REPEAT('n', 900) FROM seq_151_to_190")?;
    Ok(scenario.crash_recorded()?.unflushed)
}

/// Recovers a copy, and returns whether the table is in another file afterwards.
fn is_replaced(source: &Path, copy: &Path, adjust: impl Fn(&mut Options)) -> Result<bool> {
    copy_datadir(source, copy)?;
    let (mut options, before) = (options(copy), fs::File::open(copy.join("test/t.ibd"))?);
    adjust(&mut options);
    recover(&options, &Silent)?;
    Ok(copy.join("test/u.ibd").metadata()?.ino() != before.metadata()?.ino())
}

#[test]
fn a_replaced_file_has_the_bytes_of_a_journaled_one_however_the_run_dies() -> Result<()> {
    let (crash, folder) = (crash()?, scratch()?);
    let [journaled, replaced] = ["journaled", "replaced"].map(|name| folder.path().join(name));
    assert!(!is_replaced(&crash.datadir(), &journaled, |_| {})?);
    assert!(is_replaced(&crash.datadir(), &replaced, replace_small_files)?);
    let (journaled, replaced) = (contents(&journaled)?, contents(&replaced)?);
    assert!(journaled == replaced, "{:?}", differences(&journaled, &replaced));

    survives(&crash.datadir(), replace_small_files)?;
    survives(&crash.datadir(), |options| {
        replace_small_files(options);
        options.destination = Destination::Directory(options.datadir.with_file_name("output"));
    })
}

/// Leaves `options.datadir` just after the commit.
fn interrupt(source: &Path, options: &Options) -> Result<()> {
    copy_datadir(source, &options.datadir)?;
    for last in 0..1000 {
        let (graveyard, mut dying) = (scratch()?, options.clone());
        dying.storage = Storage::new(Arc::new(Dying::new(last, graveyard.path())));
        if recover(&dying, &Silent).is_err() && !options.datadir.join("ib_logfile0").exists() {
            return Ok(());
        }
    }
    bail!("no run was interrupted")
}

#[test]
fn a_replacement_that_is_damaged_or_gone_is_refused() -> Result<()> {
    let (crash, folder) = (crash()?, scratch()?);
    let mut options = options(&folder.path().join("copy"));
    replace_small_files(&mut options);
    interrupt(&crash.datadir(), &options)?;
    let refusal =
        || Ok::<_, anyhow::Error>(recover(&options, &Silent).err().context("it was accepted")?.to_string());
    let path = options.datadir.join("recover.journal.1");
    fs::File::options().write(true).open(&path)?.write_all_at(b"damage", 5 * 16384 + 1000)?;
    assert!(refusal()?.contains("recover.journal.1 is missing or damaged"));
    fs::remove_file(path)?;
    assert!(refusal()?.contains("recover.journal.1 is missing or damaged"));
    Ok(())
}
