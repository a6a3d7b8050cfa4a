//! The binary logs of a life: copying them, the GTIDs at a position, and replaying them from there.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::record::Record;
use super::statements::ASIDE_DOMAIN;
use crate::binary::{BinlogPosition, command_line};
use crate::server::{Installation, Server};

// A file has four magic bytes, and then events. Integers are little-endian.
//
//   0        4        5           9          13        19                27
//   | time   | type   | server id | length   | …       | sequence number | domain | …
//                                                      ^ from here, in a GTID event only
const MAGIC_SIZE: usize = 4;
const GTID_EVENT: u8 = 162;

/// The last GTID of each domain.
pub(super) type Gtids = BTreeMap<u32, String>;

pub(super) fn parse_gtids(text: &str) -> Gtids {
    let entry = |gtid: &str| Some((gtid.split('-').next()?.parse().ok()?, gtid.to_owned()));
    text.split(',').map(str::trim).filter_map(entry).collect()
}

/// The names in `folder` that begin like those of binary logs, in order.
fn names(folder: &Path) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder)? {
        names.extend(entry?.file_name().into_string().ok().filter(|name| name.starts_with("bin.")));
    }
    names.sort();
    Ok(names)
}

fn log_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let is_log = |name: &&String| name["bin.".len()..].parse::<u32>().is_ok();
    Ok(names(folder)?.iter().filter(is_log).map(|name| folder.join(name)).collect())
}

pub(super) fn copy_series(datadir: &Path, to: &Path) -> Result<()> {
    fs::create_dir(to)?;
    for name in names(datadir)? {
        fs::copy(datadir.join(&name), to.join(&name))?;
    }
    Ok(())
}

/// How many files of the series come before that of `position`.
fn file_number(files: &[PathBuf], position: &BinlogPosition) -> Result<usize> {
    let name = Path::new(&position.file).file_name();
    files
        .iter()
        .position(|file| file.file_name() == name)
        .context("the binary log of that time has no such file")
}

/// What a server that had executed the series in `folder` up to `position` would have as its GTID position.
pub(super) fn gtids_at(folder: &Path, position: &BinlogPosition) -> Result<Gtids> {
    let (files, mut gtids) = (log_files(folder)?, Gtids::new());
    let last = file_number(&files, position)?;
    for (index, file) in files[..=last].iter().enumerate() {
        let bytes = fs::read(file)?;
        let number = |offset: usize, size: usize| {
            let field = bytes.get(offset..offset + size).context("the file ends before that")?;
            anyhow::Ok(field.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte)))
        };
        let end = if index == last { position.offset as usize } else { bytes.len() };
        let mut offset = MAGIC_SIZE;
        while offset < end {
            if number(offset + 4, 1)? == u64::from(GTID_EVENT) {
                let (server, sequence) = (number(offset + 5, 4)?, number(offset + 19, 8)?);
                let domain = number(offset + 27, 4)? as u32;
                gtids.insert(domain, format!("{domain}-{server}-{sequence}"));
            }
            offset += (number(offset + 9, 4)? as usize).max(1);
        }
        ensure!(offset == end, "no event of {} begins at {end}", file.display());
    }
    Ok(gtids)
}

/// Executes on `server` all that the life did after `position` in `series`. Tables with a `DATA DIRECTORY` go to
/// `remote_folder`, and the statements to `script`.
pub(super) fn replay(
    record: &Record,
    series: usize,
    position: &BinlogPosition,
    server: &Server,
    remote_folder: &Path,
    script: &Path,
) -> Result<()> {
    // These programs read the logs of both servers.
    let programs = Installation::newer()?;
    let mut sql = String::new();
    for number in series..=record.last_mark().series {
        let mut files = log_files(&record.binlogs(number))?;
        let mut command = programs.program("mariadb-binlog")?;
        command.args(["--no-defaults", "--disable-log-bin", "--skip-gtid-strict-mode"]);
        command.arg(format!("--ignore-domain-ids={ASIDE_DOMAIN}"));
        if number == series {
            files.drain(..file_number(&files, position)?);
            command.arg(format!("--start-position={}", position.offset));
        }
        let output = command.args(files).output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`{}` fails: {errors}", command_line(&command));
        sql += &String::from_utf8_lossy(&output.stdout);
    }
    fs::write(
        script,
        sql.replace(&*record.remote_folder().to_string_lossy(), &remote_folder.to_string_lossy()),
    )?;
    let mut client = programs.program("mariadb")?;
    client
        .args(["--no-defaults", "--user=root", "--skip-ssl", "--binary-mode", "--socket"])
        .arg(server.socket());
    let output = client.stdin(File::open(script)?).output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{} fails: {:.900}", script.display(), errors.trim());
    Ok(())
}
