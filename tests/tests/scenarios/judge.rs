//! The judge accepts the server's own results, and rejects each kind of wrong one.

use std::fs;
use std::path::Path;

use anyhow::Result;
use recover_tests::binary::succeed;
use recover_tests::files::copy_directory;
use recover_tests::judge::{Reference, check_redo, pages, redo_by_server};
use recover_tests::server::Server;
use recover_tests::{Crash, Scenario, on_both_servers};

use crate::TABLE;

const PAGE_SIZE: usize = 16384;

fn crash() -> Result<Crash> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.commit("CREATE TABLE small (id INT PRIMARY KEY, c VARBINARY(9), KEY (c)); INSERT INTO small VALUES (1, 'needle'), (2, 'noodle')")?;
    scenario.checkpoint()?;
    scenario.leave_open("UPDATE t SET k = -1 WHERE id <= 300")?;
    scenario.crash()
}

#[track_caller]
fn assert_rejected(verdict: Result<()>, reason: &str) {
    let message = format!("{:#}", verdict.expect_err("the judge accepted a wrong result"));
    assert!(message.contains(reason), "rejected for another reason than `{reason}`: {message}");
}

/// Changes a page and mends its checksum.
fn edit_page(file: &Path, number: usize, edit: impl FnOnce(&mut [u8])) -> Result<()> {
    let mut bytes = fs::read(file)?;
    let (page, checksum) = bytes[number * PAGE_SIZE..][..PAGE_SIZE].split_at_mut(PAGE_SIZE - 4);
    edit(page);
    checksum.copy_from_slice(&crc32c::crc32c(page).to_be_bytes());
    Ok(fs::write(file, bytes)?)
}

fn find(page: &[u8], value: &[u8]) -> usize {
    page.windows(value.len()).position(|bytes| bytes == value).expect("the value is on the page")
}

/// The verdict on the server's own result after `spoil` has had it.
fn verdict(spoil: impl FnOnce(&Crash, &Path) -> Result<()>) -> Result<Result<()>> {
    let crash = crash()?;
    let (reference, result) = (Reference::recover(&crash)?, crash.path("result"));
    copy_directory(reference.datadir(), &result)?;
    spoil(&crash, &result)?;
    Ok(reference.check(&result))
}

fn verdict_after_sql(sql: &str) -> Result<Result<()>> {
    verdict(|crash, result| {
        let server = Server::start(crash.setup(), result)?;
        server.connect()?.run(sql)?;
        server.stop().map(drop)
    })
}

#[test]
fn redo_must_match_to_the_byte_and_file_by_file() -> Result<()> {
    let (crash, name) = (crash()?, "test/t.ibd");
    let result = crash.path("result");
    copy_directory(&redo_by_server(&crash)?, &result)?;
    check_redo(&crash, &result)?;
    assert_rejected(check_redo(&crash, &crash.datadir()), "pages differ");
    edit_page(&result.join(name), 9, |page| page[9000] ^= 1)?;
    assert_rejected(check_redo(&crash, &result), "1 pages differ, first page 9");
    fs::rename(result.join(name), result.join("test/u.ibd"))?;
    assert_rejected(check_redo(&crash, &result), "only we have");
    fs::remove_file(result.join("test/u.ibd"))?;
    assert_rejected(check_redo(&crash, &result), "we lack test/t.ibd");
    Ok(())
}

#[test]
fn redo_must_match_in_system_and_undo_pages() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--innodb-undo-tablespaces=2"])?;
    scenario.commit(TABLE)?;
    let crash = scenario.crash()?;
    let result = crash.path("result");
    copy_directory(&redo_by_server(&crash)?, &result)?;
    // The root of SYS_TABLES, and the header of a rollback segment.
    for (name, number) in [("ibdata1", 8), ("undo002", 3)] {
        edit_page(&result.join(name), number, |page| page[9000] ^= 1)?;
        assert_rejected(check_redo(&crash, &result), &format!("{name}: 1 pages differ, first page {number}"));
        edit_page(&result.join(name), number, |page| page[9000] ^= 1)?;
    }
    check_redo(&crash, &result)
}

/// The judge passes over the pages that a server writes as it starts. This reference writes none.
#[test]
fn every_page_equals_that_of_mariadb_backup() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup.with(&["--innodb-undo-tablespaces=3"]))?;
        scenario.commit(&format!("{TABLE}; ALTER TABLE t ADD d INT; DELETE FROM t WHERE id % 3 = 0"))?;
        scenario.leave_open("UPDATE t SET c = 'open' WHERE id <= 900")?;
        let crash = scenario.crash()?;
        let (ours, prepared) = (crash.copy("ours")?, crash.copy("prepared")?);
        assert!(crash.recover(&ours, &["--no-rollback"])?.redo.records > 1000);
        let checkpoints = "backup_type = full-backuped\nfrom_lsn = 0\nto_lsn = 0\nlast_lsn = 0\n";
        fs::write(prepared.join("xtrabackup_checkpoints"), checkpoints)?;
        let options = prepared.join("backup-my.cnf");
        fs::write(&options, "[mysqld]\ninnodb_undo_tablespaces=3\n")?;
        let mut command = setup.installation().program("mariadb-backup")?;
        command.arg(format!("--defaults-file={}", options.display()));
        succeed(command.arg("--prepare").arg(format!("--target-dir={}", prepared.display())))?;
        pages::compare(&ours, &prepared, |_| Ok(false))?;
        pages::compare_system(crash.setup(), &ours, &prepared, |_, _| false)
    })
}

#[test]
fn a_leak_that_the_server_does_not_have() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit("CREATE TABLE b (id INT PRIMARY KEY, v LONGBLOB)")?;
    scenario.commit("INSERT INTO b VALUES (1, REPEAT('a', 40000))")?;
    let crash = scenario.crash()?;
    let result = crash.copy("result")?;
    crash.recover(&result, &[])?;
    // The only row, at 128, is marked as deleted and gives its BLOB away.
    edit_page(&result.join("test/b.ibd"), 3, |page| {
        page[128 - 5] |= 0x20;
        page[128 + 17 + 12] |= 0x80;
    })?;
    assert_rejected(crash.judge_result(&result), "we leak 3 pages");
    // A crash keeps its folder once it has failed.
    let folder = crash.path("");
    drop(crash);
    Ok(fs::remove_dir_all(folder)?)
}

#[test]
fn the_servers_result_passes_but_not_with_work_left() -> Result<()> {
    let crash = crash()?;
    let reference = Reference::recover(&crash)?;
    reference.check(reference.datadir())?;
    assert_rejected(reference.check(&crash.datadir()), "redo is left to do");
    assert_rejected(reference.check(&redo_by_server(&crash)?), "should be left unfinished");
    Ok(())
}

#[test]
fn unpurged_history_is_no_fault() -> Result<()> {
    verdict(|crash, result| {
        let server = Server::start(&crash.setup().with(&["--innodb-force-recovery=2"]), result)?;
        server.connect()?.run("UPDATE t SET k = k + 5000; UPDATE t SET k = k - 5000")?;
        server.stop().map(drop)
    })?
}

#[test]
fn a_wrong_row_or_a_surplus_table() -> Result<()> {
    assert_rejected(verdict_after_sql("UPDATE small SET c = 'Needle'")?, "rows differ");
    assert_rejected(verdict_after_sql("CREATE TABLE surplus (a INT)")?, "surplus");
    Ok(())
}

#[test]
fn a_wrong_entry_in_a_secondary_index() -> Result<()> {
    let verdict = verdict(|_, result| {
        edit_page(&result.join("test/small.ibd"), 4, |page| page[find(page, b"needle")] = b'N')
    })?;
    assert_rejected(verdict, "FORCE INDEX (`c`)");
    Ok(())
}

#[test]
fn damage_that_only_check_table_sees() -> Result<()> {
    // The right entries, each a value and its primary key, in the wrong order.
    let verdict = verdict(|_, result| {
        edit_page(&result.join("test/small.ibd"), 4, |page| {
            let [first, second] = [b"needle", b"noodle"].map(|value| find(page, value));
            let (front, back) = page.split_at_mut(second);
            front[first..][..10].swap_with_slice(&mut back[..10]);
        })
    })?;
    assert_rejected(verdict, "CHECK TABLE complains");
    Ok(())
}

#[test]
fn damage_that_only_writing_shows() -> Result<()> {
    // Pages in use are marked as free.
    let verdict =
        verdict(|_, result| edit_page(&result.join("test/t.ibd"), 0, |page| page[174..190].fill(0xff)))?;
    assert_rejected(verdict, "on a server that purges and writes");
    Ok(())
}
