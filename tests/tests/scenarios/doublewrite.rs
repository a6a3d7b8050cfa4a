//! Pages that were torn as they were written.

use std::fs;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use recover_tests::{Scenario, on_both_servers};

use crate::encryption::with_keys;
use crate::layouts::create;

const PAGE: usize = 16384;

#[test]
fn torn_pages_of_every_kind_of_file() -> Result<()> {
    on_both_servers(|setup| {
        let (setup, flag) = with_keys(&setup, "aes_cbc")?;
        let mut scenario = Scenario::on(setup)?;
        let tables = [
            ("plain", "", PAGE),
            ("secret", "ENCRYPTED=YES", PAGE),
            ("zipped", "KEY_BLOCK_SIZE=4", 4096),
            ("sparse", "PAGE_COMPRESSED=1 ENCRYPTED=YES", PAGE),
        ];
        tables.iter().try_for_each(|(name, options, _)| scenario.commit(&create(name, options)))?;
        let mut scenario = scenario.record()?;
        for (name, ..) in tables {
            // The new BLOB changes page 0.
            scenario.leave_open(&format!(
                "UPDATE {name} SET k = -1, b = (SELECT GROUP_CONCAT(MD5(seq)) FROM seq_1_to_900) WHERE id = 3"
            ))?;
        }
        scenario.checkpoint()?;
        let crash = scenario.crash_recorded()?.flushed.with_flags(&[&flag]);
        let system = fs::read(crash.datadir().join("ibdata1"))?;
        let (copies, checkpoint) = (&system[64 * PAGE..192 * PAGE], crash.log()?.checkpoint_lsn()?);
        let (intact, mut torn) = (crash.duplicate()?, 0);
        for (name, _, size) in tables {
            let path = crash.datadir().join(format!("test/{name}.ibd"));
            let (bytes, file) = (fs::read(&path)?, fs::File::options().write(true).open(&path)?);
            let is_recent = |page: &[u8]| page[16..24] > checkpoint.to_be_bytes()[..];
            let spared = bytes.chunks(size).enumerate().filter(|(_, page)| {
                is_recent(page) && copies.chunks(PAGE).any(|copy| copy[..size] == **page)
            });
            let numbers: Vec<_> = spared.map(|(number, _)| number).collect();
            assert!(numbers.len() > 1 && numbers[0] == 0, "{name} has copies of {numbers:?}");
            for number in &numbers {
                file.write_all_at(&[0x5A; 200], (number * size + 100) as u64)?;
            }
            torn += numbers.len();
        }
        let ours = crash.copy("ours")?;
        let report = crash.run(&ours, &["--json", "--no-rollback"])?.exited_with(0)?.stdout;
        assert!(report.contains(&format!("\"repaired_pages\": {torn}")), "{torn} pages were torn: {report}");
        recover_tests::judge::check_redo(&intact, &ours)?;
        assert_eq!(crash.recover(&ours, &[])?.rolled_back.len(), tables.len());
        // The server itself cannot repair all of these.
        intact.judge_result(&ours)?;

        // Without the copies there is nothing to repair them from.
        fs::File::options()
            .write(true)
            .open(crash.datadir().join("ibdata1"))?
            .write_all_at(&vec![0; copies.len()], 64 * PAGE as u64)?;
        assert!(crash.refusal(&[])?.stderr.contains(".ibd"));
        Ok(())
    })
}

#[test]
fn a_torn_first_page_of_the_system_tablespace() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--innodb-page-size=8k"])?;
    scenario.commit(crate::TABLE)?;
    let mut scenario = scenario.record()?;
    scenario.leave_open("UPDATE t SET c = 'x' WHERE id <= 300")?;
    scenario.checkpoint()?;
    let crash = scenario.crash_recorded()?.flushed;
    let intact = crash.duplicate()?;
    fs::File::options().write(true).open(crash.datadir().join("ibdata1"))?.write_all_at(&[0; 4096], 0)?;
    let ours = crash.copy("ours")?;
    assert_eq!(crash.recover(&ours, &[])?.rows_rolled_back(), 300);
    intact.judge_result(&ours)
}
