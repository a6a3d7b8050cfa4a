//! Values stored off the page: rollback must free those the transaction made, and only those.

use std::fs;
use std::path::Path;

use anyhow::Result;
use recover_tests::{Scenario, on_both_servers};

use crate::{in_each_format, roll_back};

const TABLES: &str = "
    CREATE TABLE t_{format} (id INT PRIMARY KEY, k INT, a MEDIUMBLOB, b MEDIUMTEXT, KEY (k)) ROW_FORMAT = {format};
    INSERT INTO t_{format} SELECT seq, seq, REPEAT(MD5(seq), seq * 90), REPEAT(SHA1(seq), 400) FROM seq_1_to_12";

fn roll_back_in_each_format(open: &str) -> Result<()> {
    roll_back(&in_each_format(TABLES), &in_each_format(open)).map(drop)
}

#[test]
fn inserted_values_are_freed() -> Result<()> {
    roll_back_in_each_format(
        "INSERT INTO t_{format} SELECT seq, 0, REPEAT('n', 200000), 'b' FROM seq_21_to_25",
    )
}

#[test]
fn replaced_values_come_back() -> Result<()> {
    roll_back_in_each_format(
        "UPDATE t_{format} SET a = REPEAT('1', 30000) WHERE id <= 8; UPDATE t_{format} SET a = REPEAT('2', 20000) WHERE id <= 4;
         UPDATE t_{format} SET a = 'short', b = NULL WHERE id IN (1, 10); DELETE FROM t_{format} WHERE id IN (2, 12)",
    )
}

#[test]
fn a_changed_primary_key_hands_ownership_back() -> Result<()> {
    roll_back_in_each_format(
        "UPDATE t_{format} SET id = id + 100 WHERE id <= 8;
         UPDATE t_{format} SET id = id + 100, a = REPEAT('moved', 9000) WHERE id BETWEEN 101 AND 104;
         UPDATE t_{format} SET b = REPEAT('new', 9000) WHERE id = 105; DELETE FROM t_{format} WHERE id = 106;
         UPDATE t_{format} SET id = 7 WHERE id = 107",
    )
}

#[test]
fn an_update_pushed_an_unchanged_column_off_the_page() -> Result<()> {
    roll_back(
        &in_each_format(
            "CREATE TABLE t_{format} (id INT PRIMARY KEY, a BLOB, b BLOB) ROW_FORMAT = {format};
             INSERT INTO t_{format} SELECT seq, REPEAT(CHAR(64 + seq), 7000), '' FROM seq_1_to_10",
        ),
        &in_each_format("UPDATE t_{format} SET b = REPEAT('b', 5000)"),
    )
    .map(drop)
}

#[test]
fn reused_deleted_rows_with_values_of_their_own() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(&in_each_format(TABLES))?;
    scenario.hold_purge()?;
    scenario.commit(&in_each_format(
        "DELETE FROM t_{format} WHERE id <= 4; UPDATE t_{format} SET id = 50 WHERE id = 5",
    ))?;
    scenario.leave_open(&in_each_format(
        "INSERT INTO t_{format} SELECT seq, 0, REPEAT('r', 25000), NULL FROM seq_2_to_5",
    ))?;
    assert_eq!(scenario.crash()?.judge()?.rows_rolled_back(), 12);
    Ok(())
}

#[test]
fn half_written_values() -> Result<()> {
    for statement in [
        "INSERT INTO t_DYNAMIC VALUES (99, 0, REPEAT('a', 300000), REPEAT('b', 100000))",
        "UPDATE t_COMPACT SET a = REPEAT('a', 300000), b = REPEAT('b', 100000) WHERE id = 9",
    ] {
        let mut scenario = Scenario::new()?;
        scenario.commit(&in_each_format(TABLES))?;
        let mut scenario = scenario.record()?;
        let start = scenario.lsn()?;
        scenario.leave_open(statement)?;
        let report = scenario.crash_recorded()?.unflushed.cut(start + 150_000)?.judge()?;
        assert_eq!(report.rows_rolled_back(), 1);
    }
    Ok(())
}

/// Lets `edit` change pages of a file in the `crc32` layout, and returns how many it did change.
fn edit_pages(file: &Path, edit: impl Fn(&mut [u8]) -> bool) -> Result<usize> {
    let (mut bytes, mut count) = (fs::read(file)?, 0);
    for page in bytes.as_chunks_mut::<16384>().0 {
        if edit(page) {
            let sum = (crc32c::crc32c(&page[4..26]) ^ crc32c::crc32c(&page[38..16376])).to_be_bytes();
            page[..4].copy_from_slice(&sum);
            page[16376..16380].copy_from_slice(&sum);
            count += 1;
        }
    }
    fs::write(file, bytes)?;
    Ok(count)
}

/// Sets every bit of `MIX_LEN` in the row that `SYS_TABLES`, whose index has the id 1, has for a table.
fn spoil_mix_len(page: &mut [u8], name: &[u8]) -> bool {
    let found = page.windows(name.len()).position(|bytes| bytes == name);
    let Some(start) = found.filter(|_| page[66..74] == 1_u64.to_be_bytes()) else { return false };
    // After the name: DB_TRX_ID, DB_ROLL_PTR, ID, N_COLS, TYPE and MIX_ID.
    page[start + name.len() + 6 + 7 + 8 + 4 + 4 + 8..][..4].fill(0xFF);
    true
}

/// Early servers left garbage in `MIX_LEN` of the dictionary, and in the type of BLOB pages.
#[test]
fn tables_as_the_earliest_servers_wrote_them() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup.with(&["--innodb-checksum-algorithm=crc32"]))?;
        scenario.commit(&format!(
            "{}; SET GLOBAL innodb_file_per_table = 0; {}",
            TABLES.replace("{format}", "COMPACT"),
            TABLES.replace("{format}", "REDUNDANT")
        ))?;
        scenario.restart(&[], |datadir| {
            assert!(
                edit_pages(&datadir.join("ibdata1"), |page| spoil_mix_len(page, b"test/t_REDUNDANT"))? > 0
            );
            for name in ["ibdata1", "test/t_COMPACT.ibd"] {
                let changed = edit_pages(&datadir.join(name), |page| {
                    let (is_blob, is_even) = (page[24..26] == [0, 10], page[7] % 2 == 0);
                    if is_blob {
                        page[24..26].copy_from_slice(if is_even { &[0, 0] } else { &[0x45, 0xBF] });
                    }
                    is_blob
                })?;
                assert!(changed > 20, "{name} has {changed} BLOB pages");
            }
            Ok(())
        })?;
        // Rollback reads the old chains for the prefix, and frees those of the reused row.
        scenario.commit("ALTER TABLE t_COMPACT ADD KEY (a(20))")?;
        scenario.hold_purge()?;
        for table in ["t_COMPACT", "t_REDUNDANT"] {
            scenario.commit(&format!("DELETE FROM {table} WHERE id = 12"))?;
            scenario.leave_open(&format!(
                "INSERT INTO {table} VALUES (12, 0, '', ''); UPDATE {table} SET a = 'short', k = 0 WHERE id < 9"
            ))?;
        }
        assert_eq!(scenario.crash()?.judge()?.rows_rolled_back(), 18);
        Ok(())
    })
}
