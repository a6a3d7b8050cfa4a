//! A crashed data directory, and runs of the binary on copies of it.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::binary::{Report, Run, command_line};
use crate::files::{Fingerprint, copy_datadir, for_copy, scratch};
use crate::judge::structure::Structure;
use crate::judge::{self, Reference};
use crate::log_file::LogFile;
use crate::server::Setup;

const CASE_FILE: &str = "case.json";

/// All that is needed, besides the files, to judge a crash again.
#[derive(Clone, Serialize, Deserialize)]
struct Case {
    setup: Setup,
    flags: Vec<String>,
    target: Option<u64>,
}

/// A crashed directory inside a scratch folder that also takes its copies. The folder is removed on
/// drop, unless a method has failed or the test has panicked.
pub struct Crash {
    folder: PathBuf,
    case: Case,
    failed: AtomicBool,
}

impl Crash {
    fn empty(case: Case) -> Result<Self> {
        Ok(Self { folder: scratch()?.keep(), case, failed: AtomicBool::new(false) })
    }

    /// One whose files are yet to be made.
    pub(crate) fn empty_on(setup: Setup) -> Result<Self> {
        Self::empty(Case { setup, flags: Vec::new(), target: None })
    }

    pub(crate) fn install(setup: Setup) -> Result<Self> {
        let crash = Self::empty_on(setup)?;
        crash.setup().install(&crash.datadir())?;
        Ok(crash)
    }

    /// A copy of the crash in a folder that a failure has kept.
    pub fn load(folder: &Path) -> Result<Self> {
        let case =
            fs::read(folder.join(CASE_FILE)).with_context(|| format!("no case in {}", folder.display()))?;
        let crash = Self::empty(serde_json::from_slice(&case)?)?;
        copy_datadir(&folder.join("crashed"), &crash.datadir())?;
        Ok(crash)
    }

    /// The same case with other files.
    pub fn with_files(&self, datadir: &Path) -> Result<Self> {
        let crash = Self::empty(self.case.clone())?;
        copy_datadir(datadir, &crash.datadir())?;
        Ok(crash)
    }

    /// Another crash with copies of these files.
    pub fn duplicate(&self) -> Result<Self> {
        self.with_files(&self.datadir())
    }

    /// This crash with more flags for every recovery. As in a [`Setup`], `{datadir}` and `{outside}` stand
    /// for the folders of each copy.
    #[must_use]
    pub fn with_flags(mut self, flags: &[&str]) -> Self {
        self.case.flags.extend(flags.iter().map(ToString::to_string));
        self
    }

    /// This crash with more options for every server.
    #[must_use]
    pub fn with_options(mut self, options: &[&str]) -> Self {
        self.case.setup = self.case.setup.with(options);
        self
    }

    /// A copy whose log ends at `lsn`, perhaps in the middle of a mini-transaction.
    pub fn cut(&self, lsn: u64) -> Result<Self> {
        let crash = self.duplicate()?;
        crash.log()?.cut(lsn)?;
        Ok(crash)
    }

    /// A copy that we recover with `--target-lsn`, and the server from a log cut there.
    pub fn with_target(&self, lsn: u64) -> Result<Self> {
        let mut crash = self.duplicate()?;
        crash.case.target = Some(lsn);
        Ok(crash)
    }

    /// The crashed files. Recover a [`Self::copy`], so that they stay as they are.
    pub fn datadir(&self) -> PathBuf {
        self.path("crashed")
    }

    /// A place in the scratch folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// How its server was started.
    pub fn setup(&self) -> &Setup {
        &self.case.setup
    }

    /// Its `ib_logfile0`.
    pub fn log(&self) -> Result<LogFile> {
        LogFile::read(&self.datadir())
    }

    /// A new copy of the crashed files.
    pub fn copy(&self, name: &str) -> Result<PathBuf> {
        self.copy_of(&self.datadir(), name)
    }

    pub(crate) fn copy_of(&self, datadir: &Path, name: &str) -> Result<PathBuf> {
        let copy = self.path(name);
        copy_datadir(datadir, &copy)?;
        Ok(copy)
    }

    /// A copy from which the server recovers to the same point as we do.
    pub(crate) fn copy_for_server(&self, name: &str) -> Result<PathBuf> {
        let copy = self.copy(name)?;
        if let Some(target) = self.case.target {
            // Cut at a boundary: a checksum that ends in zeros would survive a cut inside it.
            let log = LogFile::read(&copy)?;
            let boundary = log.scan()?.boundaries.into_iter().take_while(|&end| end <= target).last();
            log.cut(boundary.context("the target is before the checkpoint")?)?;
        }
        Ok(copy)
    }

    /// Runs the binary on `datadir` with this crash's flags and `flags`, whatever comes of it.
    pub fn run(&self, datadir: &Path, flags: &[&str]) -> Result<Run> {
        let target = self.case.target.map(|lsn| format!("--target-lsn={lsn}"));
        let own = self.case.flags.iter().chain(&target).map(String::as_str);
        // A command comes before all flags.
        let (command, flags) =
            flags.split_at(flags.first().is_some_and(|first| !first.starts_with('-')).into());
        self.run_binary(datadir, command.iter().copied().chain(own).chain(flags.iter().copied()))
    }

    /// Runs a command such as `verify` with those of this crash's flags that name files or keys.
    pub fn run_command(&self, datadir: &Path, arguments: &[&str]) -> Result<Run> {
        let own = self.case.flags.iter().map(String::as_str).filter(|flag| describes_files(flag));
        self.run_binary(datadir, arguments.iter().copied().chain(own))
    }

    fn run_binary<'a>(&self, datadir: &Path, arguments: impl Iterator<Item = &'a str>) -> Result<Run> {
        let arguments = arguments.map(|argument| for_copy(argument, datadir)).collect::<Result<Vec<_>>>()?;
        let run = Run::new(datadir, &arguments)?;
        self.note(&run.command)?;
        Ok(run)
    }

    /// A run that must succeed.
    pub fn recover(&self, datadir: &Path, flags: &[&str]) -> Result<Report> {
        self.keep_on_failure(|| self.run(datadir, &[flags, &["--json"]].concat())?.exited_with(0)?.report())
    }

    /// A run on a copy that must end with exit 1 and change nothing.
    pub fn refusal(&self, flags: &[&str]) -> Result<Run> {
        self.keep_on_failure(|| {
            let copy = self.copy("refused")?;
            let before = Fingerprint::of(&copy)?;
            let run = self.run(&copy, flags)?.exited_with(1)?;
            let changed = before.differences(&Fingerprint::of(&copy)?);
            ensure!(changed.is_empty(), "`{}` refused, but changed {changed:?}", run.command);
            Ok(run)
        })
    }

    /// Recovers copies with and without rollback, and puts every question of [`judge`] to the results.
    pub fn judge(&self) -> Result<Report> {
        self.keep_on_failure(|| {
            let redone = self.copy("ours-redo")?;
            self.recover(&redone, &["--no-rollback"])?;
            judge::check_redo(self, &redone).context("redo differs from the server's")?;
            self.verify(&redone, "server-redo")?;

            let recovered = self.copy("ours")?;
            let report = self.recover(&recovered, &[])?;
            let reference = Reference::recover(self)?;
            reference.check_report(&report)?;
            self.verify(&recovered, "server")?;
            reference.check(&recovered)?;
            Ok(report)
        })
    }

    /// Judges a directory that the test has recovered in some way of its own.
    pub fn judge_result(&self, recovered: &Path) -> Result<()> {
        self.keep_on_failure(|| {
            let reference = Reference::recover(self)?;
            self.verify(recovered, "server")?;
            reference.check(recovered)
        })
    }

    /// A run that must end with exit 3. The server must then find just the transactions that it lists,
    /// and arrive at the right rows. Returns the report; the result is in `ours`.
    pub fn judge_with_work_left(&self) -> Result<Report> {
        self.keep_on_failure(|| {
            let recovered = self.copy("ours")?;
            let report = self.run(&recovered, &["--json"])?.exited_with(3)?.report()?;
            let reference = Reference::recover(self)?;
            reference.check_report(&report)?;
            self.verify(&recovered, "server")?;
            reference.check(&reference.finish(&recovered, report.left_for_server.len() as u64)?)?;
            Ok(report)
        })
    }

    fn verify(&self, datadir: &Path, servers_result: &str) -> Result<()> {
        let (ours, servers_result) = (Structure::of(self, datadir)?, self.path(servers_result));
        if !ours.faults.is_empty() {
            let theirs = Structure::of(self, &servers_result).map(|theirs| theirs.faults);
            bail!("verify rejects our result: {:#?}\nIn the server's it finds: {theirs:#?}", ours.faults);
        }
        ours.check_leaks(self, &servers_result)
    }

    /// Records how a server is started on `datadir`.
    pub(crate) fn note_server(&self, setup: &Setup, datadir: &Path) -> Result<()> {
        self.note(&format!(
            "{} --socket={}",
            command_line(&setup.command(datadir)?),
            self.path("socket").display()
        ))
    }

    fn note(&self, command: &str) -> Result<()> {
        let mut file = fs::File::options().create(true).append(true).open(self.path("commands.txt"))?;
        Ok(writeln!(file, "{command}")?)
    }

    pub(crate) fn keep_on_failure<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<T> {
        action().map_err(|error| {
            let reported = self.failed.swap(true, Ordering::Relaxed);
            if reported { error } else { error.context(self.whereabouts()) }
        })
    }

    fn whereabouts(&self) -> String {
        let folder = self.folder.display();
        format!("kept {folder} (see commands.txt there); again: cargo xtask sweep --replay {folder}")
    }
}

/// Whether a flag, written as `--name=value`, is a server option that every command needs.
fn describes_files(flag: &str) -> bool {
    let flag = flag.replace('_', "-");
    ["--innodb-", "--file-key-management-", "--defaults-file=", "--map-data-directory="]
        .iter()
        .any(|start| flag.starts_with(start))
        && !flag.starts_with("--innodb-log-recovery-")
}

impl Drop for Crash {
    fn drop(&mut self) {
        let panicking = std::thread::panicking();
        if panicking {
            eprintln!("{}", self.whereabouts());
        }
        let outcome = if panicking || *self.failed.get_mut() {
            serde_json::to_vec_pretty(&self.case)
                .map_err(Into::into)
                .and_then(|case| fs::write(self.path(CASE_FILE), case))
        } else {
            fs::remove_dir_all(&self.folder)
        };
        if let Err(error) = outcome {
            eprintln!("{}: {error}", self.folder.display());
        }
    }
}
