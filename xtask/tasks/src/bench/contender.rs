//! The ways to get a crashed directory back, and the floor that I/O sets for all of them.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fmt, fs};

use anyhow::Result;
use recover_tests::binary::Report;
use recover_tests::files::list_files;
use recover_tests::log_file;
use recover_tests::server::{Server, Setup};

use super::measure::{Measurement, Meter};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Limit {
    None,
    OneThread,
    LittleMemory,
}

impl Limit {
    fn flag(self) -> Option<&'static str> {
        match self {
            Self::None => None,
            Self::OneThread => Some("--threads=1"),
            Self::LittleMemory => Some("--memory=128M"),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Contender {
    Recover(Limit),
    /// Until its rollback and a shutdown are over.
    Server,
    /// Until it takes connections.
    ServerStart,
    Prepare,
    BareIo,
}

impl fmt::Display for Contender {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Recover(limit) => limit.flag().unwrap_or("recover"),
            Self::Server => "mariadbd",
            Self::ServerStart => "mariadbd, start-up only",
            Self::Prepare => "mariadb-backup --prepare",
            Self::BareIo => "bare I/O",
        })
    }
}

/// What the contenders of one workload share.
pub(super) struct Field {
    pub(super) setup: Setup,
    pub(super) binary: PathBuf,
    pub(super) flags: Vec<String>,
    /// The LSNs to redo, known once we have run.
    pub(super) log: Range<u64>,
}

impl Field {
    pub(super) fn run(&mut self, contender: Contender, datadir: &Path) -> Result<Measurement> {
        match contender {
            Contender::Recover(limit) => self.recover(limit, datadir),
            Contender::Server => Meter::time(datadir, |meter| {
                let mut server = Server::start(&self.setup, datadir)?;
                // The kernel remembers the resident peak of the start-up.
                meter.watch(server.process_id(), || {
                    server.wait_for_rollback()?;
                    server.stop().map(drop)
                })
            }),
            Contender::ServerStart => {
                let mut running = None;
                Meter::time(datadir, |meter| {
                    meter.sample(running.insert(Server::start(&self.setup, datadir)?).process_id());
                    Ok(())
                })
            }
            Contender::Prepare => self.prepare(datadir),
            Contender::BareIo => self.bare_io(datadir),
        }
    }

    fn recover(&mut self, limit: Limit, datadir: &Path) -> Result<Measurement> {
        let mut command = Command::new("sh");
        command.args(["-c", r#"ulimit -n 1024 && exec "$0" "$@""#]).arg(&self.binary);
        command.args(["--json", "--datadir"]).arg(datadir).args(&self.flags).args(limit.flag());
        let mut output = Vec::new();
        let measurement =
            Meter::time(datadir, |meter| meter.run(&mut command).map(|printed| output = printed))?;
        let report: Report = serde_json::from_slice(&output)?;
        self.log = report.checkpoint_lsn..report.reached_lsn;
        Ok(Measurement { report: Some(report), ..measurement })
    }

    /// `--prepare` wants the two files that a backup has beside the data.
    fn prepare(&self, datadir: &Path) -> Result<Measurement> {
        let Range { start, end } = self.log;
        let checkpoints =
            format!("backup_type = full-backuped\nfrom_lsn = 0\nto_lsn = {start}\nlast_lsn = {end}\n");
        fs::write(datadir.join("xtrabackup_checkpoints"), checkpoints)?;
        let mut options =
            "[mysqld]\ninnodb_page_size=16384\ninnodb_data_file_path=ibdata1:12M:autoextend\n".to_owned();
        for option in self.setup.command(datadir)?.get_args().filter_map(|option| option.to_str()) {
            if ["plugin", "key-management", "encrypt"].iter().any(|word| option.contains(word)) {
                // It looks for the plugin under this very spelling.
                let line = option.trim_start_matches('-').replace("plugin-load-add", "plugin_load");
                options += &format!("{line}\n");
            }
        }
        fs::write(datadir.join("backup-my.cnf"), options)?;
        let mut command = self.setup.installation().program("mariadb-backup")?;
        command.arg(format!("--defaults-file={}", datadir.join("backup-my.cnf").display()));
        command.args(["--prepare", "--use-memory=4G", "--innodb-io-capacity=20000"]);
        command.arg(format!("--target-dir={}", datadir.display()));
        Meter::time(datadir, |meter| meter.run(&mut command).map(drop))
    }

    /// Reads as much of the log as recovery must, and rewrites the data files in place.
    fn bare_io(&self, datadir: &Path) -> Result<Measurement> {
        let dd = |from: &Path, to: &Path| {
            let mut command = Command::new("dd");
            command.args([format!("if={}", from.display()), format!("of={}", to.display())]);
            command.args(["bs=1M", "conv=notrunc"]);
            command
        };
        let mut files = list_files(datadir)?;
        files.retain(|name| name.extension().is_some_and(|it| it == "ibd") || name == Path::new("ibdata1"));
        Meter::time(datadir, |meter| {
            let count = format!("count={}", (self.log.end - self.log.start).div_ceil(1 << 20));
            meter.run(dd(&datadir.join(log_file::NAME), Path::new("/dev/null")).arg(count))?;
            let mut paths = files.iter().map(|name| datadir.join(name));
            paths.try_for_each(|path| meter.run(&mut dd(&path, &path)).map(drop))
        })
    }
}
