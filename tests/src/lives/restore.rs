//! Running the restores of one life, each in a folder of its own.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};

use super::plan::{Binlog, Plan, Preparation, Target};
use super::record::{BaseKind, Record, Statement};
use super::{Tally, judge, refusals};
use crate::binary::{Run, command_line, succeed};
use crate::files::{copy_datadir, list_files, outside};

/// Runs the plans, and the targets that their refusals advise. A failure keeps its folder.
pub(super) fn run_all(record: &Record, plans: Vec<Plan<'_>>, tally: &mut Tally) -> Result<()> {
    let (mut queue, mut number) = (VecDeque::from(plans), 0);
    while let Some(plan) = queue.pop_front() {
        number += 1;
        let restore = Restore { record, plan, folder: record.folder.join(format!("restore-{number}")) };
        fs::create_dir(&restore.folder)?;
        match restore.run_and_watch(tally) {
            Ok(advised) => {
                fs::remove_dir_all(&restore.folder)?;
                queue.extend(advised.into_iter().map(|lsn| Plan { target: Target::Advised(lsn), ..plan }));
            }
            Err(error) => {
                let commands = fs::read_to_string(restore.folder.join(COMMANDS)).unwrap_or_default();
                let kinds = plan.kinds().join(", ");
                tally.failures.push(format!("restore-{number}, {kinds}: {error:#}\n{commands}"));
            }
        }
    }
    Ok(())
}

const COMMANDS: &str = "commands.txt";

pub(super) struct Restore<'a> {
    pub record: &'a Record,
    pub plan: Plan<'a>,
    pub folder: PathBuf,
}

fn flag(name: &str, path: &Path) -> String {
    format!("--{name}={}", path.display())
}

impl Restore<'_> {
    pub(super) fn result(&self) -> PathBuf {
        self.folder.join("result")
    }

    pub(super) fn note(&self, command: &str) -> Result<()> {
        let mut file = File::options().create(true).append(true).open(self.folder.join(COMMANDS))?;
        Ok(writeln!(file, "{command}")?)
    }

    pub(super) fn recover(&self, datadir: &Path, arguments: &[String]) -> Result<Run> {
        let run = Run::new(datadir, arguments)?;
        self.note(&run.command)?;
        Ok(run)
    }

    /// The series of binary logs that the run is given.
    pub(super) fn given_series(&self) -> Option<usize> {
        match self.plan.binlog {
            Binlog::None => None,
            Binlog::OfTarget => Some(self.record.marks[self.plan.expectation(self.record).nearest].series),
            Binlog::Latest => Some(self.record.last_mark().series),
        }
    }

    /// Nothing may write to the inputs, or to the live server's files.
    fn run_and_watch(&self, tally: &mut Tally) -> Result<Vec<u64>> {
        let (record, base) = (self.record, self.plan.base);
        let mut watched =
            vec![record.remote_folder(), record.archive(), base.folder.clone(), outside(&base.folder)];
        watched.extend(base.increments.iter().cloned());
        let before = Stamps::of(&watched)?;
        let mut counts = Tally::default();
        let result = self.run(&mut counts);
        before.check(&watched).context("the originals were touched")?;
        result.inspect(|_| tally.add(counts))
    }

    /// Returns the LSNs that a refusal advises.
    fn run(&self, tally: &mut Tally) -> Result<Vec<u64>> {
        let (plan, result) = (&self.plan, self.result());
        let source = match (plan.is_in_place, plan.preparation) {
            (true, _) => self.copy_base(result.clone())?,
            (false, Preparation::None) => plan.base.folder.clone(),
            (false, _) => self.copy_base(self.folder.join("prepared"))?,
        };
        let mut flags: Vec<_> =
            plan.base.increments.iter().map(|path| flag("incremental-dir", path)).collect();
        // A backup holds the tables of a DATA DIRECTORY itself. Only those that later log creates need a place.
        let has_later_log = !matches!(plan.target, Target::OwnEnd);
        let mut mapping = Vec::new();
        if plan.base.kind != BaseKind::Backup || (plan.is_in_place && has_later_log) {
            fs::create_dir_all(outside(&source))?;
            let (live, copy) = (self.record.remote_folder(), outside(&source));
            mapping.push(format!("--map-data-directory={}={}", live.display(), copy.display()));
        }
        match plan.preparation {
            Preparation::None => {}
            Preparation::ByBackupTool => self.prepare_with_backup_tool(&source)?,
            Preparation::RedoOnly => {
                let first_step = [&flags[..], &mapping, &["--no-rollback".to_owned()]].concat();
                let run = self.recover(&source, &first_step)?;
                if run.code == Some(1) {
                    return refusals::judge(
                        self.record,
                        &Plan { target: Target::OwnEnd, ..*plan },
                        &run,
                        tally,
                    )
                    .map(|_| Vec::new());
                }
                run.exited_with(0)?;
                flags.clear();
            }
        }
        flags.extend(mapping);
        if has_later_log {
            flags.push(flag("log-dir", &self.record.archive()));
        }
        flags.extend(self.target_flag()?);
        flags.extend(self.given_series().map(|series| flag("binlog-dir", &self.record.binlogs(series))));
        flags.extend((!plan.is_in_place).then(|| flag("output", &result)));
        flags.extend(["--json", "--quiet", "--threads=2"].map(str::to_owned));

        let sources = [outside(&source), source.clone()];
        let before = Stamps::of(&sources)?;
        let run = self.recover(&source, &flags)?;
        if run.code == Some(1) {
            before.check(&sources).context("a refusal has changed files")?;
            ensure!(plan.is_in_place || !result.exists(), "a refusal has left an output");
            return refusals::judge(self.record, plan, &run, tally);
        }
        fs::write(self.folder.join("report.json"), &run.stdout)?;
        let report = run.exited_with(0)?.report()?;
        if refusals::is_half_done(self.record, plan, &report) {
            tally.refusals.insert("warned that it may have half of a statement of 10.5", 1);
            return Ok(Vec::new());
        }
        judge::check(self, &report, tally)?;
        tally.restores += 1;
        tally.kinds.extend(plan.kinds().map(|kind| (kind, 1)));
        Ok(Vec::new())
    }

    fn copy_base(&self, to: PathBuf) -> Result<PathBuf> {
        let from = &self.plan.base.folder;
        copy_datadir(from, &to)?;
        self.note(&format!("cp -a {} {}", from.display(), to.display()))?;
        if outside(from).exists() {
            self.note(&format!("cp -a {} {}", outside(from).display(), outside(&to).display()))?;
        }
        Ok(to)
    }

    fn prepare_with_backup_tool(&self, backup: &Path) -> Result<()> {
        let setup = &self.record.marks[self.plan.base.next_mark].setup;
        let mut command = setup.installation().program("mariadb-backup")?;
        command.args(["--no-defaults", "--prepare", "--use-memory=16M"]).arg(flag("target-dir", backup));
        self.note(&command_line(&command))?;
        succeed(&mut command)
    }

    fn target_flag(&self) -> Result<Option<String>> {
        let marks = &self.record.marks;
        Ok(match self.plan.target {
            Target::OwnEnd | Target::EndOfLog => None,
            Target::Mark(mark) => Some(format!("--target-lsn={}", marks[mark].lsn)),
            Target::AnyLsn(lsn) | Target::Advised(lsn) => Some(format!("--target-lsn={lsn}")),
            Target::Time(mark) => marks[mark].time.as_ref().map(|time| format!("--target-time={time}")),
            Target::Before(statement) => Some(format!("--before-trx={}", self.transaction_of(statement)?)),
            Target::After(statement) => Some(format!("--after-trx={}", self.transaction_of(statement)?)),
        })
    }

    /// An id that `recover trx` gives for the statement: any of a DDL statement, and the user's own of a write.
    fn transaction_of(&self, statement: &Statement) -> Result<u64> {
        let arguments = [
            "trx".to_owned(),
            "--json".to_owned(),
            "--quiet".to_owned(),
            flag("log-dir", &self.record.archive()),
        ];
        self.note(&format!("# {}", statement.sql.split_whitespace().collect::<Vec<_>>().join(" ")))?;
        let listed = self.recover(&self.plan.base.folder, &arguments)?.exited_with(0)?.json()?;
        let is_user_table =
            |table: &serde_json::Value| table["name"].as_str().is_some_and(|name| !name.contains("/FTS_"));
        let mut ids = Vec::new();
        for transaction in listed["transactions"].as_array().context("trx lists no transactions")? {
            let end = transaction["commit_lsn"].as_u64().unwrap_or(0);
            let has_rows =
                transaction["tables"].as_array().is_some_and(|tables| tables.iter().any(is_user_table));
            if transaction["outcome"] == "committed"
                && (statement.lsns.start + 1..=statement.lsns.end).contains(&end)
                && (statement.is_ddl || has_rows)
            {
                ids.extend(transaction["id"].as_u64());
            }
        }
        ensure!(!ids.is_empty(), "trx lists no commit between LSNs {:?}", statement.lsns);
        self.note(&format!("# its transactions: {ids:?}"))?;
        // Nothing shows which commits of 10.5 made one statement.
        Ok(match self.plan.target {
            _ if !self.record.marks[statement.before].setup.is_older() => ids[self.plan.choice % ids.len()],
            Target::Before(_) => ids[0],
            _ => ids[ids.len() - 1],
        })
    }
}

/// The size and the time of change of every file in some folders.
struct Stamps(BTreeMap<PathBuf, (u64, SystemTime)>);

impl Stamps {
    fn of(folders: &[PathBuf]) -> Result<Self> {
        let mut stamps = BTreeMap::new();
        for folder in folders.iter().filter(|folder| folder.exists()) {
            for name in list_files(folder)? {
                let metadata = fs::metadata(folder.join(&name))?;
                stamps.insert(folder.join(name), (metadata.len(), metadata.modified()?));
            }
        }
        Ok(Self(stamps))
    }

    /// Fails if the folders have changed since.
    fn check(&self, folders: &[PathBuf]) -> Result<()> {
        let now = Self::of(folders)?;
        for path in self.0.keys().chain(now.0.keys()) {
            ensure!(self.0.get(path) == now.0.get(path), "{} has changed", path.display());
        }
        Ok(())
    }
}
