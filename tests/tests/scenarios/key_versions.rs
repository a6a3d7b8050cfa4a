//! Keys that are rotated. Version N of `debug_key_management` is N in four bytes, and twelve zeros.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use recover_tests::Scenario;
use recover_tests::server::Setup;

use crate::encryption::{PLAIN_TEXT, files_with, key_file, key_flag};
use crate::layouts::{change, create};

fn export(name: &str, versions: &[u32]) -> Result<String> {
    let lines: Vec<_> =
        versions.iter().map(|version| format!("1;{version};{version:08x}{:024}\n", 0)).collect();
    Ok(key_flag(&key_file(name, &lines.concat())?))
}

/// The key version of each page, which is at `offset` in it.
fn versions(file: &Path, offset: usize) -> Result<BTreeMap<usize, u8>> {
    let bytes = std::fs::read(file)?;
    Ok(bytes.chunks(16384).enumerate().skip(1).map(|(number, page)| (number, page[offset + 3])).collect())
}

#[test]
fn each_page_is_written_back_under_its_version() -> Result<()> {
    for (layout, offset) in [("full_crc32", 0), ("crc32", 26)] {
        let setup = Setup::small()?.with_plugins(&["debug_key_management"])?.with(&[
            &*format!("--innodb-checksum-algorithm={layout}"),
            "--plugin-maturity=experimental",
            "--innodb-encrypt-log=ON",
            "--innodb-log-file-size=32M",
            "--innodb-encryption-rotate-key-age=1",
            "--debug-key-management-version=2",
        ]);
        let mut scenario = Scenario::on(setup.clone())?;
        scenario.commit(&create("t", "ENCRYPTED=YES"))?;
        scenario.checkpoint()?;
        scenario
            .commit("SET GLOBAL debug_key_management_version = 5; UPDATE t SET k = k + 1 WHERE id < 200")?;
        scenario.checkpoint()?;
        change(&mut scenario, &["t"])?;
        let crash = scenario.crash()?;
        let before = versions(&crash.datadir().join("test/t.ibd"), offset)?;
        for version in [2, 5] {
            assert!(before.values().any(|found| *found == version), "no page has version {version}");
        }

        let message = crash.refusal(&[&export("early", &[1, 2])?])?.stderr;
        assert!(
            message.contains("version 5 of key 1") && message.contains("not in the key file"),
            "{message}"
        );

        let crash = crash.with_flags(&[&export("all", &[1, 2, 5])?]);
        // The server writes each page under its newest key, so the bytes cannot be compared.
        assert!(crash.recover(&crash.copy("ours")?, &[])?.rows_rolled_back() > 1000);
        crash.judge_result(&crash.path("ours"))?;
        let file = crash.path("ours/test/t.ibd");
        let after = versions(&file, offset)?;
        for (number, version) in before.iter().filter(|(_, version)| **version != 0) {
            assert!(
                [0, *version].contains(&after[number]),
                "page {number} has gone to version {}",
                after[number]
            );
        }
        assert!(!files_with(&crash.path("ours/test"), PLAIN_TEXT)?.contains(&"t.ibd".into()));
    }
    Ok(())
}
