//! Faults in the binary log or in `tc.log` that keep a server from starting.

use std::path::{Path, PathBuf};

use recover_binlog::{Error, StartFault, check_index, has_usable_coordinator_log};
use recover_report::{Problem, Report};
use recover_trx::TransactionSystem;

use crate::surroundings::Surroundings;

/// From this release on, vector indexes count as a second engine, so that a server without a binary log needs `tc.log`.
const FIRST_RELEASE_WITH_TC_LOG: (u32, u32) = (11, 7);

fn fatal(path: &Path, problem: String, remedy: String) -> Problem {
    let mut problem = Problem::new(path.display().to_string(), problem, remedy);
    problem.prevents_start = true;
    problem
}

impl Surroundings<'_> {
    /// `checkpoint` is that of the binary log's last file, if that has been read.
    pub(crate) fn check_start(
        &self,
        system: &TransactionSystem,
        checkpoint: Option<u32>,
        report: &mut Report,
    ) {
        let index = self.index_in_use();
        if let Some((index, folder)) = &index {
            let checkpoint =
                checkpoint.filter(|_| self.series.as_ref().is_ok_and(|series| series.index == *index));
            report
                .problems
                .extend(check_index(index, folder, checkpoint).map(|fault| self.describe(index, fault)));
        }
        let datadir = &self.settings.locations.datadir;
        let settings = &self.settings.binlog;
        let has_binlog =
            settings.is_on.unwrap_or(index.is_some() || self.settings.request.binlog_dir.is_some());
        if has_binlog || !datadir.join("tc.log").exists() || has_usable_coordinator_log(datadir) {
            return;
        }
        let release = self.base.log.as_ref().and_then(|log| log.header().release()).unwrap_or_default();
        let mut numbers = release.split('.').map(|number| number.parse().unwrap_or(0));
        let is_needed =
            (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) >= FIRST_RELEASE_WITH_TC_LOG;
        let may_have_binlog = settings.is_on.is_none() && system.binlog.is_some() && self.series.is_err();
        if is_needed && !may_have_binlog {
            let problem = "it is cut short or has no valid header".to_owned();
            report.problems.push(fatal(Path::new("tc.log"), problem, "Remove it".to_owned()));
        } else {
            report.warnings.push(
                "tc.log is unusable; remove it before starting MariaDB 11.7 or later without a binary log"
                    .to_owned(),
            );
        }
    }

    /// The index that a server on the copy would read, and the folder of its files, if both are in the copy.
    fn index_in_use(&self) -> Option<(PathBuf, PathBuf)> {
        let datadir = &self.settings.locations.datadir;
        let settings = &self.settings.binlog;
        let is_elsewhere = self.settings.request.binlog_dir.is_some()
            && !self.series.as_ref().is_ok_and(|series| series.is_in_copy);
        if settings.is_on == Some(false) || !settings.folder.starts_with(datadir) || is_elsewhere {
            return None;
        }
        let index = match (&settings.index, &settings.base, &self.series) {
            (Some(index), ..) => index.clone(),
            (None, Some(base), _) => settings.folder.join(format!("{base}.index")),
            (None, None, Ok(series)) => series.index.clone(),
            (None, None, Err(_)) => lone_index(&settings.folder)?,
        };
        // A server with a binary log removes this file when it starts, and writes it when it stops.
        let was_off =
            settings.is_on.is_none() && self.has_crashed() && index.with_extension("state").exists();
        (index.starts_with(datadir) && index.exists() && !was_off).then(|| (index, settings.folder.clone()))
    }

    fn describe(&self, index: &Path, fault: StartFault) -> Problem {
        let relative =
            |path: &'_ Path| path.strip_prefix(&self.settings.locations.datadir).unwrap_or(path).to_owned();
        match fault {
            StartFault::File { path, error } => {
                let state =
                    if matches!(error, Error::Missing(_)) { "is missing" } else { "has no valid header" };
                let path = relative(&path);
                let index = relative(index);
                let remedy = format!(
                    "Put the file back; or remove {} to begin a new binary log, whose GTIDs start anew",
                    index.display()
                );
                fatal(
                    &index,
                    format!("it names {}, which {state}", path.display().to_string().escape_debug()),
                    remedy,
                )
            }
            StartFault::State(path) => fatal(
                &relative(&path),
                "it is no list of GTIDs".to_owned(),
                "Remove it; the server then reads them from the binary log".to_owned(),
            ),
        }
    }
}

/// The index of a binary log that has no readable file left, if it names files in `folder`.
fn lone_index(folder: &Path) -> Option<PathBuf> {
    let read = |path: &Path| recover_storage::read_small_file(path, 16 << 20).unwrap_or_default();
    let paths = recover_storage::list_folder(folder);
    // A replica starts without its relay log, which has an index too.
    let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let notes = paths.iter().filter(|path| name(path).starts_with("relay-log")).flat_map(|path| read(path));
    let relay_notes = String::from_utf8_lossy(&notes.collect::<Vec<_>>()).into_owned();
    let mut indexes = paths.iter().filter(|path| {
        let name = name(path);
        let Some(base) = name.strip_suffix(".index") else { return false };
        let is_relay = base.contains("relay") || relay_notes.contains(&format!("/{base}."));
        !is_relay && read(path).starts_with(format!("./{base}.").as_bytes())
    });
    indexes.next().filter(|_| indexes.next().is_none()).cloned()
}
