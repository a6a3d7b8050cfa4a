//! `ROW_FORMAT=COMPRESSED` and `PAGE_COMPRESSED`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use recover_tests::server::Setup;
use recover_tests::{Scenario, on_both_servers};

use crate::layouts::{crash_with, judge};

#[test]
fn every_key_block_size() -> Result<()> {
    on_both_servers(|setup| {
        judge(&crash_with(
            setup.with(&["--innodb-strict-mode=0"]),
            &[1, 2, 4, 8, 16].map(|size| format!("KEY_BLOCK_SIZE={size}")),
        )?)
    })
}

#[test]
fn compressed_rows_on_small_pages() -> Result<()> {
    judge(&crash_with(
        Setup::small()?.with(&["--innodb-page-size=4k"]),
        &["KEY_BLOCK_SIZE=2", "KEY_BLOCK_SIZE=4"],
    )?)
}

#[test]
fn restored_rows_that_compress_worse_split_their_pages() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(
        "CREATE TABLE t (id INT PRIMARY KEY, v VARBINARY(400)) KEY_BLOCK_SIZE = 1;
         INSERT INTO t SELECT seq * 10, CONCAT(UNHEX(SHA2(seq, 512)), UNHEX(SHA2(-seq, 512))) FROM seq_1_to_300",
    )?;
    // The same size, but it leaves room in the frame, which another transaction takes.
    scenario.connect()?.run(
        "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN; UPDATE t SET v = REPEAT('a', 128)",
    )?;
    scenario.commit("INSERT INTO t SELECT seq * 10 + 5, UNHEX(SHA2(seq + 0.5, 512)) FROM seq_1_to_300")?;
    let crash = scenario.crash()?;
    assert_eq!(crash.judge()?.rows_rolled_back(), 300);
    let pages = |name: &str| {
        Ok::<_, anyhow::Error>(
            fs::read(crash.path(name).join("test/t.ibd"))?
                .chunks(1024)
                .filter(|page| page[24..26] == [0x45, 0xBF])
                .count(),
        )
    };
    assert!(pages("ours")? > pages("ours-redo")?, "no page was split");
    Ok(())
}

const ALGORITHMS: [&str; 6] = ["zlib", "lz4", "lzo", "lzma", "bzip2", "snappy"];

fn page_compressed(setup: &Setup, algorithms: &[&str]) -> Result<()> {
    for layout in ["full_crc32", "crc32"] {
        let mut scenario = Scenario::on(setup.with(&[
            format!("--innodb-checksum-algorithm={layout}"),
            "--innodb-log-file-size=32M".to_owned(),
        ]))?;
        let names: Vec<_> = algorithms.iter().map(|algorithm| format!("t_{algorithm}")).collect();
        for (name, algorithm) in names.iter().zip(algorithms) {
            scenario.commit(&format!(
                "SET GLOBAL innodb_compression_algorithm = {algorithm}; {}",
                crate::layouts::create(name, "PAGE_COMPRESSED=1")
            ))?;
            scenario.checkpoint()?;
        }
        crate::layouts::change(&mut scenario, &names)?;
        let crash = scenario.crash()?;
        judge(&crash)?;
        // A copy has lost its small holes, so this recovers the files that the server wrote.
        crash.recover(&crash.datadir(), &["--no-rollback"])?;
        for name in &names {
            let stored = |result: &str| {
                let path = crash.path(result).join(format!("test/{name}.ibd"));
                let used = fs::read(&path)?
                    .chunks(4096)
                    .filter(|block| !recover_tests::files::is_zero(block))
                    .count() as u64;
                Ok::<_, anyhow::Error>((used * 4096, fs::metadata(path)?.blocks() * 512))
            };
            let ((used, allocated), (expected, _)) = (stored("crashed")?, stored("server-redo")?);
            assert!(
                used <= expected + expected / 8 && allocated <= used + used / 8,
                "{layout} {name}: {used} and {allocated}, not {expected}"
            );
        }
    }
    Ok(())
}

#[test]
fn page_compression_with_every_algorithm_in_both_layouts() -> Result<()> {
    let providers: Vec<_> = ALGORITHMS[1..].iter().map(|algorithm| format!("provider_{algorithm}")).collect();
    page_compressed(&Setup::small()?.with_plugins(&providers)?, &ALGORITHMS)
}

#[test]
fn page_compression_on_the_newer_server() -> Result<()> {
    page_compressed(&Setup::small_newer()?, &ALGORITHMS[..1])
}
