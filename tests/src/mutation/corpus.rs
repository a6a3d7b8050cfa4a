//! For each part of a directory, real files and the pieces of them that can be mutated.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::files::list_files;
use crate::{Crash, Scenario};

/// The parts of a directory that can be mutated.
pub const PARTS: [&str; 6] = ["page-records", "undo", "dictionary", "index", "compressed", "deltas"];

const PAGE_SIZE: usize = 16384;
const UNDO_PAGE: [u8; 2] = [0, 2];
const INDEX_PAGE: [u8; 2] = [0x45, 0xbf];

pub(super) struct Piece {
    pub path: PathBuf,
    pub range: Range<u64>,
    /// Repairs its checksum.
    pub seal: fn(&mut [u8]),
}

pub(super) struct Corpus {
    pub crash: Crash,
    pub datadir: PathBuf,
    pub pieces: Vec<Piece>,
    /// Tried in turn.
    pub commands: Vec<Vec<String>>,
}

fn seal_end(bytes: &mut [u8]) {
    let (body, checksum) = bytes.split_at_mut(bytes.len() - 4);
    checksum.copy_from_slice(&crc32c::crc32c(body).to_be_bytes());
}

/// The checksum of a mini-transaction leaves out the sequence byte before it.
fn seal_frame(bytes: &mut [u8]) {
    let (body, trailer) = bytes.split_at_mut(bytes.len() - 5);
    trailer[1..].copy_from_slice(&crc32c::crc32c(body).to_be_bytes());
}

fn seal_compressed(page: &mut [u8]) {
    let checksum = [&page[4..16], &page[24..26], &page[34..]]
        .map(crc32c::crc32c)
        .into_iter()
        .fold(0, |sum, part| sum ^ part);
    page[..4].copy_from_slice(&checksum.to_be_bytes());
}

fn whole(path: PathBuf) -> Result<Piece> {
    Ok(Piece { range: 0..fs::metadata(&path)?.len(), path, seal: |_| {} })
}

/// The pages of a file that are in use and `wanted`. That leaves out the copies in the doublewrite buffer.
fn pages(
    path: &Path,
    size: usize,
    seal: fn(&mut [u8]),
    wanted: impl Fn(&[u8]) -> bool,
) -> Result<Vec<Piece>> {
    let bytes = fs::read(path)?;
    let is_used =
        |number: usize, page: &[u8]| page[4..8] == (number as u32).to_be_bytes() && page[16..24] != [0; 8];
    let found =
        bytes.chunks_exact(size).enumerate().filter(|(number, page)| is_used(*number, page) && wanted(page));
    Ok(found
        .map(|(number, _)| Piece {
            path: path.to_owned(),
            range: (number * size) as u64..((number + 1) * size) as u64,
            seal,
        })
        .collect())
}

fn workload(scenario: &mut Scenario) -> Result<()> {
    let formats = [("redundant", "ROW_FORMAT=REDUNDANT"), ("dynamic", ""), ("packed", "KEY_BLOCK_SIZE=4")];
    for (name, options) in formats {
        scenario.commit(&format!(
            "CREATE TABLE {name} (id INT PRIMARY KEY, c VARCHAR(300), b BLOB, v INT AS (id + LENGTH(c)), KEY (c(40)), KEY (v)) {options};
             INSERT INTO {name} (id, c, b) SELECT seq, REPEAT(MD5(seq), 9), IF(seq % 40, NULL, REPEAT(MD5(seq), 700)) FROM seq_1_to_120;
             ALTER TABLE {name} ADD extra INT DEFAULT 5"
        ))?;
    }
    let changes = formats.map(|(name, _)| {
        format!("UPDATE {name} SET c = MD5(c), b = NULL WHERE id % 4 = 0; DELETE FROM {name} WHERE id % 7 = 0; UPDATE {name} SET id = -id WHERE id < 9")
    });
    scenario.leave_open(&changes.join(";"))
}

impl Corpus {
    pub(super) fn build(part: &str) -> Result<Self> {
        let (mut scenario, backups) = (Scenario::new()?, crate::files::scratch()?);
        let [full, increment] = ["full", "increment"].map(|name| backups.path().join(name));
        if part == "deltas" {
            scenario.backup(&full, None)?;
        }
        workload(&mut scenario)?;
        if part != "page-records" {
            scenario.checkpoint()?;
        }
        if part == "deltas" {
            scenario.backup(&increment, Some(&full))?;
        }
        let crash = scenario.crash()?;
        let commands = [
            &["--dry-run"][..],
            &["--dry-run"],
            &["verify"],
            &["--dry-run"],
            &["trx"],
            &["--dry-run"],
            &["log"],
        ];
        let count = if part == "page-records" { commands.len() } else { 3 };
        let commands =
            commands[..count].iter().map(|words| words.iter().map(ToString::to_string).collect()).collect();
        let mut corpus = Self { datadir: crash.datadir(), crash, pieces: Vec::new(), commands };
        if part == "deltas" {
            corpus.datadir = corpus.crash.copy_of(&full, "full")?;
            corpus.crash.copy_of(&increment, "increment")?;
        }
        corpus.pieces = corpus.find_pieces(part)?;
        Ok(corpus)
    }

    fn find_pieces(&mut self, part: &str) -> Result<Vec<Piece>> {
        let (log, system) = (self.crash.log()?, self.datadir.join("ibdata1"));
        let in_log = |range: Range<u64>, seal| Piece { path: log.path().to_owned(), range, seal };
        let table = |name: &str| self.crash.datadir().join(format!("test/{name}.ibd"));
        Ok(match part {
            "page-records" => log.frames()?.into_iter().map(|range| in_log(range, seal_frame)).collect(),
            "undo" => pages(&system, PAGE_SIZE, seal_end, |page| {
                page[24..26] == UNDO_PAGE || page[7] < 7 && page[4..7] == [0; 3]
            })?,
            "dictionary" => pages(&system, PAGE_SIZE, seal_end, |page| {
                page[24..26] == INDEX_PAGE || page[4..8] == [0, 0, 0, 7]
            })?,
            "index" => {
                let mut pieces = pages(&table("redundant"), PAGE_SIZE, seal_end, |_| true)?;
                pieces.extend(pages(&table("dynamic"), PAGE_SIZE, seal_end, |_| true)?);
                pieces
            }
            "compressed" => pages(&table("packed"), 4096, seal_compressed, |_| true)?,
            "deltas" => {
                let folder = self.crash.path("increment");
                let flag = format!("--incremental-dir={}", folder.display());
                self.commands = vec![vec!["--dry-run".to_owned(), flag]];
                let is_read = |name: &PathBuf| {
                    [".delta", ".meta", "checkpoints"].iter().any(|end| name.to_string_lossy().ends_with(end))
                };
                list_files(&folder)?
                    .into_iter()
                    .filter(is_read)
                    .map(|name| whole(folder.join(name)))
                    .collect::<Result<_>>()?
            }
            _ => bail!("{part} is none of {PARTS:?}"),
        })
    }
}
