//! The ways to get a crashed directory back, and the floor that I/O sets for all of them.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use recover_tests::files::list_files;
use recover_tests::log_file::{self, LogFile};
use recover_tests::server::{Server, Setup};

use super::measure::{Measurement, Meter};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Contender {
    Recover,
    Server,
    Prepare,
    BareIo,
}

impl Contender {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Recover => "recover",
            Self::Server => "mariadbd",
            Self::Prepare => "mariadb-backup --prepare",
            Self::BareIo => "bare I/O",
        }
    }

    pub(super) fn run(
        self,
        datadir: &Path,
        setup: &Setup,
        binary: &Path,
        flags: &[String],
    ) -> Result<Measurement> {
        match self {
            Self::Recover => Meter::time(datadir, |meter| {
                meter.run(Command::new(binary).arg("--datadir").arg(datadir).args(flags))
            }),
            Self::Server => Meter::time(datadir, |meter| {
                let mut server = Server::start(setup, datadir)?;
                // The kernel remembers the resident peak of the start-up.
                meter.watch(server.process_id(), || {
                    server.wait_for_rollback()?;
                    server.stop().map(drop)
                })
            }),
            Self::Prepare => {
                disguise_as_backup(datadir)?;
                let mut command = setup.installation().program("mariadb-backup")?;
                command.arg(format!("--defaults-file={}", datadir.join("backup-my.cnf").display()));
                command.args(["--prepare", "--use-memory=4G", "--innodb-io-capacity=20000"]);
                command.arg(format!("--target-dir={}", datadir.display()));
                Meter::time(datadir, |meter| meter.run(&mut command))
            }
            Self::BareIo => bare_io(datadir),
        }
    }
}

/// `--prepare` wants the two files that a backup has beside the data.
fn disguise_as_backup(datadir: &Path) -> Result<()> {
    let log = LogFile::read(datadir)?;
    let (checkpoint, end) =
        (log.checkpoint_lsn()?, log.scan()?.boundaries.pop().context("the log is empty")?);
    let checkpoints =
        format!("backup_type = full-backuped\nfrom_lsn = 0\nto_lsn = {checkpoint}\nlast_lsn = {end}\n");
    fs::write(datadir.join("xtrabackup_checkpoints"), checkpoints)?;
    let options = "[mysqld]\ninnodb_page_size=16384\ninnodb_data_file_path=ibdata1:12M:autoextend\n";
    Ok(fs::write(datadir.join("backup-my.cnf"), options)?)
}

/// Reads as much of the log as recovery must, and rewrites the data files in place.
fn bare_io(datadir: &Path) -> Result<Measurement> {
    let log = LogFile::read(datadir)?;
    let log_bytes = log.scan()?.boundaries.pop().context("the log is empty")? - log.checkpoint_lsn()?;
    drop(log);
    let dd = |from: &Path, to: &Path| {
        let mut command = Command::new("dd");
        command.args([format!("if={}", from.display()), format!("of={}", to.display())]);
        command.args(["bs=1M", "conv=notrunc"]);
        command
    };
    let mut files = list_files(datadir)?;
    files.retain(|name| name.extension().is_some_and(|it| it == "ibd") || name == Path::new("ibdata1"));
    Meter::time(datadir, |meter| {
        let count = format!("count={}", log_bytes.div_ceil(1 << 20));
        meter.run(dd(&datadir.join(log_file::NAME), Path::new("/dev/null")).arg(count))?;
        files.iter().map(|name| datadir.join(name)).try_for_each(|path| meter.run(&mut dd(&path, &path)))
    })
}
