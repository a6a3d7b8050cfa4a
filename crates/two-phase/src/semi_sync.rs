//! Recovery of a semi-synchronous primary that comes back as a replica.
//!
//! It commits a transaction only after a replica has acknowledged it. What was still prepared may have reached no
//! replica, so the server rolls it back and cuts it out of the binary log.

use std::path::Path;

use recover_binlog::{Content, Place};
use recover_config::Settings;
use recover_datadir::Tablespaces;
use recover_report::{Problem, Report};

use crate::error::{Error, Result};
use crate::ruling::{Answer, Cut};
use crate::series::Series;

const UNCUT: &str =
    "the binary log is outside the copy, and still has the unacknowledged transactions that were rolled back";

/// Only the run that has rolled those back can find this problem.
pub fn is_uncut_binlog(problem: &Problem) -> bool {
    problem.problem == UNCUT
}

impl Cut {
    /// The cut lies before the first prepared transaction that no committed one follows. Those from there on are
    /// taken out of `answer`.
    pub(crate) fn find(series: &Series, answer: &mut Answer) -> Result<Option<Self>, Error> {
        let ends: Vec<_> = answer.commits.values().filter_map(Place::of).collect();
        let Some(first) = ends.iter().min() else { return Ok(None) };
        let mut cut = None;
        let mut obstacle = None;
        let walk = series.binlog.walk(first.file, |group, _| {
            match group.content {
                _ if ends.contains(&group.end) => _ = cut.get_or_insert(group.start),
                Content::Transaction(_) => (cut, obstacle) = (None, None),
                Content::Statement(statement) if statement.xid.is_some() => (cut, obstacle) = (None, None),
                Content::Writes(_) if group.is_transactional => {}
                _ => obstacle = obstacle.or(cut.and(Some(group.start))),
            }
            true
        });
        walk.map_err(|error| Error::Undecided { count: ends.len(), problem: error.to_string() })?;
        let Some(cut) = cut else { return Ok(None) };
        if let Some(obstacle) = obstacle {
            return Err(Error::CannotCut { cut: series.show(cut), obstacle: series.show(obstacle) });
        }
        answer.commits.retain(|_, end| Place::of(end).is_some_and(|end| end <= cut));
        Ok(Some(Self(cut)))
    }

    pub(crate) fn carry_out(
        &self,
        series: &Series,
        settings: &Settings,
        spaces: &Tablespaces,
        report: &mut Report,
    ) -> Result<()> {
        let (Place { file, offset }, binlog) = (self.0, &series.binlog);
        let later = (file..=binlog.last).skip(1);
        if !series.is_in_copy {
            let path = binlog.path(file).display().to_string();
            let mut remedy = format!("Before a server uses it, run: truncate -s {offset} '{path}'");
            if file < binlog.last {
                remedy +=
                    &format!(" and remove the later files, and their lines in {}", series.index.display());
            }
            report.problems.push(Problem::new(path, UNCUT.to_owned(), remedy));
            return Ok(());
        }
        let relative =
            |path: &Path| path.strip_prefix(&settings.locations.datadir).unwrap_or(path).to_owned();
        spaces.files().shorten(&relative(&binlog.path(file)), offset);
        for number in later.clone() {
            spaces.files().set(&relative(&binlog.path(number)), None)?;
        }
        // From 11.4 on each file has an index of its GTIDs, which the server can do without.
        for number in file..=binlog.last {
            spaces.files().set(&relative(&binlog.path(number).with_added_extension("idx")), None)?;
        }
        if let Some(index) = spaces.files().read(&relative(&series.index))? {
            let names: Vec<_> = later.map(|number| binlog.name(number)).collect();
            let is_kept =
                |line: &&[u8]| !names.iter().any(|name| line.trim_ascii_end().ends_with(name.as_bytes()));
            let lines: Vec<_> = index.split_inclusive(|byte| *byte == b'\n').filter(is_kept).collect();
            spaces.files().set(&relative(&series.index), Some(lines.concat()))?;
        }
        report.warnings.push(format!(
            "as the server does with init_rpl_role=SLAVE, the unacknowledged transactions were rolled back and the binary log was cut at {}",
            series.show(self.0)
        ));
        Ok(())
    }
}
