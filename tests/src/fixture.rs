//! The stored crash, for the demo and for the tests that need no server.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use crate::files::{copy_directory, list_files, scratch, workspace};
use crate::{Scenario, judge};

const COMMITTED: &str = "
    CREATE DATABASE shop;
    CREATE TABLE shop.customers (
        id INT PRIMARY KEY, name VARCHAR(60) NOT NULL, balance DECIMAL(10, 2) NOT NULL, KEY (name));
    CREATE TABLE shop.orders (
        id INT PRIMARY KEY, customer INT NOT NULL, placed DATE NOT NULL, note TEXT, KEY (customer, placed));
    INSERT INTO shop.customers SELECT seq, CONCAT('Customer ', seq), 100 FROM seq_1_to_1000";

const AFTER_CHECKPOINT: &str = "
    INSERT INTO shop.orders SELECT seq, seq % 1000 + 1, '2024-01-01' + INTERVAL seq % 365 DAY,
        IF(seq % 500 = 0, REPEAT('Handle with care. ', 2000), NULL) FROM seq_1_to_5000";

const OPEN: [&str; 2] = [
    "UPDATE shop.customers SET balance = 0, name = UPPER(name) WHERE id <= 400;
     DELETE FROM shop.orders WHERE id <= 1500",
    "INSERT INTO shop.orders SELECT seq, 7, '2025-01-01', 'never paid' FROM seq_6001_to_6250",
];

/// The undo records of the two open transactions, by table.
pub const ROWS_TO_ROLL_BACK: [(&str, u64); 2] = [("shop/customers", 400), ("shop/orders", 1750)];

/// An unpacked fixture.
pub struct Fixture {
    /// The data directory, as the kill left it.
    pub crashed: PathBuf,
    /// The `.ibd` files after the server's own redo.
    pub redone: PathBuf,
}

fn path_of(name: &str) -> PathBuf {
    workspace().join(format!("fixtures/{name}.tar.zst"))
}

/// The stored crash. It is in gzip, which the demo can unpack with any system's `tar`.
pub fn archive_path() -> PathBuf {
    workspace().join("fixtures/shop.tar.gz")
}

/// Unpacks the stored crash.
pub fn unpack(into: &Path) -> Result<Fixture> {
    let file = File::open(archive_path()).context("`cargo xtask fixtures` writes the fixture")?;
    tar::Archive::new(GzDecoder::new(file)).unpack(into)?;
    Ok(Fixture { crashed: into.join("crashed"), redone: into.join("redone") })
}

/// Unpacks another of the stored archives.
pub fn unpack_named(name: &str, into: &Path) -> Result<()> {
    Ok(tar::Archive::new(zstd::Decoder::new(File::open(path_of(name))?)?).unpack(into)?)
}

/// Stores all that is in `folder`.
pub fn pack(name: &str, folder: &Path) -> Result<()> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 12)?;
    encoder.long_distance_matching(true)?;
    Ok(fs::write(path_of(name), write_tar(folder, encoder)?.finish()?)?)
}

fn write_tar<W: Write>(folder: &Path, output: W) -> Result<W> {
    let mut archive = tar::Builder::new(output);
    archive.mode(tar::HeaderMode::Deterministic);
    archive.sparse(false);
    archive.append_dir_all(".", folder)?;
    Ok(archive.into_inner()?)
}

/// Crashes a real server and stores what it left.
pub fn generate() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(COMMITTED)?;
    scenario.checkpoint()?;
    scenario.commit(AFTER_CHECKPOINT)?;
    for sql in OPEN {
        scenario.leave_open(sql)?;
    }
    let crash = scenario.crash()?;
    let redone = judge::redo_by_server(&crash)?;

    let folder = scratch()?;
    copy_directory(&crash.datadir(), &folder.path().join("crashed"))?;
    copy_directory(&redone, &folder.path().join("redone"))?;
    for name in list_files(&redone)?.iter().filter(|name| name.extension() != Some("ibd".as_ref())) {
        fs::remove_file(folder.path().join("redone").join(name))?;
    }
    let encoder = GzEncoder::new(Vec::new(), Compression::best());
    Ok(fs::write(archive_path(), write_tar(folder.path(), encoder)?.finish()?)?)
}
