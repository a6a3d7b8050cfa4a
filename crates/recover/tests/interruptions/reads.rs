//! One read of a run after another fails, or is followed by the shrinking of the log. The run must then end in an error
//! that names the file and the offset, or have the right result: never die of a signal, or stop early in the log.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, IoSliceMut};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use recover::{Aftermath, Options, Silent, recover};
use recover_storage::{Device, Disk, Mmap, Operation, Storage};
use recover_tests::files::{copy_datadir, scratch};
use recover_tests::{Crash, fixture};

use crate::{Contents, contents, differences, options, small_server, strip_system_schemas};

const LOG: &str = "ib_logfile0";
const EIO: i32 = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// The read fails, and would work the next time.
    Passing,
    /// It fails, and so does every later one that takes in its first byte.
    BadSector,
    /// It works, and then the log is cut to this length. If it was a mapping, no byte has been touched yet.
    LogShrinks(u64),
}

#[derive(Default)]
struct State {
    /// The file of each read so far.
    reads: Vec<PathBuf>,
    /// The file and the offset at which the fault lies, once it has struck.
    place: Option<(PathBuf, u64)>,
}

struct Failing {
    fault: Fault,
    sound_reads: usize,
    log: PathBuf,
    state: Mutex<State>,
}

impl Failing {
    fn pass<T>(&self, path: &Path, offset: u64, length: usize, outcome: io::Result<T>) -> io::Result<T> {
        let mut state = self.state.lock().expect("no panic");
        let strikes = state.reads.len() == self.sound_reads;
        state.reads.push(path.to_owned());
        let meets_it = |(bad_path, bad_offset): &(PathBuf, u64)| {
            bad_path == path && (offset..offset + length as u64).contains(bad_offset)
        };
        match self.fault {
            // Once the log has left its name, all of it has been read.
            Fault::LogShrinks(length) if strikes && self.log.exists() => {
                File::options().write(true).open(&self.log)?.set_len(length)?;
                state.place = Some((self.log.clone(), length));
                outcome
            }
            Fault::Passing | Fault::BadSector if strikes => {
                state.place = Some((path.to_owned(), offset));
                Err(io::Error::from_raw_os_error(EIO))
            }
            Fault::BadSector if state.place.as_ref().is_some_and(meets_it) => {
                Err(io::Error::from_raw_os_error(EIO))
            }
            _ => outcome,
        }
    }
}

impl Device for Failing {
    fn perform(&self, path: &Path, operation: Operation<'_>) -> io::Result<()> {
        match operation {
            // Then copies are made of reads too.
            Operation::Copy { .. } => Err(io::ErrorKind::Unsupported.into()),
            _ => Disk.perform(path, operation),
        }
    }

    fn read(
        &self,
        path: &Path,
        file: &File,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
    ) -> io::Result<usize> {
        let length = buffers.iter().map(|buffer| buffer.len()).sum();
        self.pass(path, offset, length, Disk.read(path, file, offset, buffers))
    }

    fn map(&self, path: &Path, file: &File, offset: u64, length: usize) -> io::Result<Mmap> {
        self.pass(path, offset, length, Disk.map(path, file, offset, length))
    }
}

/// Runs `options` on copies of `source`, with `fault` at one read after another: at each of a log, at the first of
/// every other file, and at one in `stride` of the rest. Returns the names of the files that errors have named.
fn at_reads(source: &Path, options: &Options, fault: Fault, stride: usize) -> Result<BTreeSet<String>> {
    let datadir = &options.datadir;
    let restore = || {
        if datadir.exists() {
            fs::remove_dir_all(datadir)?;
        }
        copy_datadir(source, datadir)
    };
    let look = || -> Result<Contents> {
        let mut found = contents(datadir)?;
        if matches!(fault, Fault::LogShrinks(_)) {
            found.remove(Path::new(LOG));
        }
        Ok(found)
    };
    let run = |sound_reads| {
        let disk = Arc::new(Failing { fault, sound_reads, log: datadir.join(LOG), state: Mutex::default() });
        let mut failing = options.clone();
        failing.storage = Storage::new(disk.clone());
        let outcome = recover(&failing, &Silent);
        (outcome, std::mem::take(&mut *disk.state.lock().expect("no panic")))
    };
    restore()?;
    let before = look()?;
    let (outcome, State { reads, .. }) = run(usize::MAX);
    let reached = outcome?.reached_lsn;
    let expected = look()?;
    restore()?;

    let mut named = BTreeSet::new();
    for (sound_reads, file) in reads.iter().enumerate() {
        let is_log = file.ends_with(LOG) || file.extension().is_some_and(|extension| extension == "log");
        if !is_log && sound_reads % stride != 0 && reads[..sound_reads].contains(file) {
            continue;
        }
        let (outcome, state) = run(sound_reads);
        let Some((path, offset)) = state.place else {
            // The log has left its name, so it was not cut.
            outcome?;
            restore()?;
            continue;
        };
        let context = format!("{fault:?} after {sound_reads} reads, in {} at {offset}", path.display());
        match outcome {
            Ok(report) => ensure!(report.reached_lsn == reached, "{context}: it stopped elsewhere"),
            Err(error) => {
                let text = error.to_string();
                let (_, rest) = text
                    .split_once(&format!("{} at offset ", path.display()))
                    .with_context(|| format!("{context}: {text}"))?;
                // A read may start before a bad sector, or after the new end of a file.
                let told: u64 = rest.split(':').next().unwrap_or_default().parse()?;
                let is_true = match fault {
                    Fault::Passing => told == offset,
                    Fault::BadSector => told <= offset,
                    Fault::LogShrinks(_) => told >= offset,
                };
                ensure!(is_true, "{context}: {text}");
                named.insert(path.file_name().unwrap_or_default().to_string_lossy().into_owned());
                if error.aftermath() == Aftermath::Unchanged {
                    let found = look()?;
                    ensure!(found == before, "{context}: it changed {:?}", differences(&found, &before));
                    if matches!(fault, Fault::LogShrinks(_)) {
                        fs::copy(source.join(LOG), datadir.join(LOG))?;
                    }
                    continue;
                }
                recover(options, &Silent).context(context.clone())?;
            }
        }
        let found = look()?;
        ensure!(found == expected, "{context}: the result differs in {:?}", differences(&found, &expected));
        restore()?;
    }
    Ok(named)
}

/// It has redo, and a transaction to roll back.
fn crash() -> Result<Crash> {
    let mut scenario = small_server()?.record()?;
    scenario.commit("UPDATE t SET c = REVERSE(c) WHERE id < 40")?;
    scenario.leave_open("DELETE FROM t WHERE id > 140")?;
    let crash = scenario.crash_recorded()?.unflushed;
    strip_system_schemas(&crash.datadir())?;
    Ok(crash)
}

#[test]
fn a_read_of_the_log_a_data_file_or_the_journal_fails() -> Result<()> {
    let (crash, folder) = (crash()?, scratch()?);
    let options = options(&folder.path().canonicalize()?.join("copy"));
    for (fault, stride) in [(Fault::Passing, 5), (Fault::BadSector, 16)] {
        let named = at_reads(&crash.datadir(), &options, fault, stride)?;
        for name in [LOG, "ibdata1", "t.ibd", "recover.journal"] {
            assert!(named.contains(name), "{name} is not among {named:?}");
        }
    }
    Ok(())
}

#[test]
fn a_read_of_an_archive_fails() -> Result<()> {
    let folder = scratch()?;
    let root = folder.path().canonicalize()?;
    fixture::unpack_named("formats-1", &root)?;
    strip_system_schemas(&root.join("base"))?;
    let mut options = options(&root.join("copy"));
    options.log_dir = Some(root.join("archive"));
    let named = at_reads(&root.join("base"), &options, Fault::Passing, 64)?;
    assert!(named.iter().any(|name| name.ends_with(".log")), "{named:?}");
    Ok(())
}

#[test]
fn the_log_shrinks() -> Result<()> {
    let (crash, folder) = (crash()?, scratch()?);
    let options = options(&folder.path().canonicalize()?.join("copy"));
    // On a new server's first lap, an LSN is its own offset.
    let end = crash.log()?.scan()?.boundaries.pop().context("the log is empty")?;
    // To touch the first is a fault. The second leaves a page that only reads as zeros from there on.
    for length in [4096, end - 10] {
        let named = at_reads(&crash.datadir(), &options, Fault::LogShrinks(length), 16)?;
        assert!(named.contains(LOG), "{named:?}");
    }
    Ok(())
}
