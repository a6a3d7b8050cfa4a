//! Page sizes, checksums, and files in other places.

use std::fs;

use anyhow::Result;
use recover_tests::files::{Fingerprint, copy_directory, outside};
use recover_tests::server::{Server, Setup};
use recover_tests::{Crash, Scenario, on_both_servers};

use crate::TABLE;

/// A table with secondary indexes and BLOBs. `options` completes its `CREATE TABLE`.
pub(crate) fn create(name: &str, options: &str) -> String {
    format!(
        "CREATE TABLE {name} (id INT PRIMARY KEY, k INT, v VARCHAR(150), b MEDIUMBLOB, KEY (k), KEY (v), KEY (b(20))) {options};
         INSERT INTO {name} SELECT seq, CRC32(seq) % 500, CONCAT(MD5(seq), REPEAT('v', seq % 100)),
             IF(seq % 50, MD5(-seq), (SELECT GROUP_CONCAT(MD5(s.seq + o.seq)) FROM seq_1_to_2500 s)) FROM seq_1_to_600 o"
    )
}

/// Committed work that needs redo, then work to roll back that needs splits, merges and BLOB frees.
pub(crate) fn change(scenario: &mut Scenario, names: &[impl AsRef<str>]) -> Result<()> {
    for name in names.iter().map(AsRef::as_ref) {
        scenario.commit(&format!(
            "UPDATE {name} SET k = k + 1 WHERE id % 3 = 0; DELETE FROM {name} WHERE id % 7 = 1"
        ))?;
        scenario.leave_open(&format!(
            "UPDATE {name} SET v = LEFT(v, 2), k = NULL, b = IF(id % 100, 'short', REVERSE(b)) WHERE id <= 400;
             DELETE FROM {name} WHERE id BETWEEN 380 AND 450;
             UPDATE {name} SET id = id + 5000 WHERE id BETWEEN 490 AND 510;
             INSERT INTO {name} SELECT seq, seq, MD5(seq), REPEAT(MD5(seq), seq % 200 DIV 199 * 3000 + 1) FROM seq_1001_to_1600"
        ))?;
    }
    Ok(())
}

/// A crash with such work on one table for each of `options`.
pub(crate) fn crash_with(setup: Setup, options: &[impl AsRef<str>]) -> Result<Crash> {
    let mut scenario =
        Scenario::on(setup.with(&["--innodb-log-file-size=32M", "--group-concat-max-len=1M"]))?;
    let names: Vec<_> = (0..options.len()).map(|number| format!("t{number}")).collect();
    for (name, options) in names.iter().zip(options) {
        scenario.commit(&create(name, options.as_ref()))?;
    }
    scenario.checkpoint()?;
    change(&mut scenario, &names)?;
    scenario.crash()
}

pub(crate) fn judge(crash: &Crash) -> Result<()> {
    let report = crash.judge()?;
    assert!(report.rows_rolled_back() > 1000 && report.redo.records > 0, "{report:?}");
    Ok(())
}

#[test]
fn every_page_size() -> Result<()> {
    on_both_servers(|setup| {
        ["4k", "8k", "32k", "64k"].iter().try_for_each(|size| {
            let setup = setup.with(&[
                format!("--innodb-page-size={size}"),
                "--innodb-temp-data-file-path=ibtmp1:12M:autoextend".to_owned(),
            ]);
            judge(&crash_with(setup, &["ROW_FORMAT=DYNAMIC", "ROW_FORMAT=REDUNDANT"])?)
        })
    })
}

#[test]
fn both_checksum_layouts_in_one_directory() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup.with(&["--innodb-checksum-algorithm=crc32"]))?;
        scenario.commit(&format!(
            "{}; SET GLOBAL innodb_checksum_algorithm = full_crc32; {}",
            create("older", ""),
            create("newer", "")
        ))?;
        scenario.checkpoint()?;
        change(&mut scenario, &["older", "newer"])?;
        judge(&scenario.crash()?)
    })
}

/// The sums of `innodb_checksum_algorithm=innodb` are built on this.
fn fold(bytes: &[u8]) -> u32 {
    let step = |sum: u64, byte: u64| {
        (((sum ^ byte ^ 1_653_893_711) << 8).wrapping_add(sum) ^ 1_463_735_687).wrapping_add(byte)
    };
    bytes.iter().fold(0, |sum, byte| step(sum, (*byte).into())) as u32
}

#[test]
fn checksums_of_old_servers() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--innodb-checksum-algorithm=crc32"])?;
    let tables = [("none", ""), ("innodb", ""), ("adler", "KEY_BLOCK_SIZE=4")];
    tables.iter().try_for_each(|(name, options)| scenario.commit(&create(&format!("t_{name}"), options)))?;
    let mut scenario = scenario.record()?;
    change(&mut scenario, &tables.map(|(name, _)| format!("t_{name}")))?;
    // No server that runs here writes these, so the pages get them by hand. That it reads them is the proof.
    let crash = scenario.crash_recorded()?.unflushed;
    for (name, _) in tables {
        let path = crash.datadir().join(format!("test/t_{name}.ibd"));
        let mut file = fs::read(&path)?;
        for page in
            file.chunks_mut(if name == "adler" { 4096 } else { 16384 }).filter(|page| page[16..24] != [0; 8])
        {
            let end = page.len() - 8;
            let first = match name {
                "none" => 0xDEAD_BEEF,
                "innodb" => fold(&page[4..26]).wrapping_add(fold(&page[38..end])),
                _ => {
                    let bytes = [&page[4..16], &page[24..26], &page[34..]].concat();
                    let (low, high) = bytes.iter().fold((0, 0), |(low, high), byte| {
                        (low + u64::from(*byte), high + low + u64::from(*byte))
                    });
                    (((high % 65521) << 16) | (low % 65521)) as u32
                }
            };
            page[..4].copy_from_slice(&first.to_be_bytes());
            if name != "adler" {
                let second = if name == "none" { first } else { fold(&page[..26]) };
                page[end..end + 4].copy_from_slice(&second.to_be_bytes());
            }
        }
        fs::write(path, file)?;
    }
    judge(&crash)
}

#[test]
fn tables_in_a_system_tablespace_of_several_files() -> Result<()> {
    on_both_servers(|setup| {
        let files = "--innodb-data-file-path=ibdata1:3M;ibdata2:4M;ibdata3:3M:autoextend";
        let mut scenario = Scenario::on(setup.with(&[files, "--innodb-log-file-size=32M"]))?;
        scenario.commit(&format!("{TABLE}; SET GLOBAL innodb_file_per_table = 0"))?;
        let names = ["a", "b", "c", "d"];
        names.iter().try_for_each(|name| scenario.commit(&create(name, "")))?;
        scenario.checkpoint()?;
        change(&mut scenario, &names)?;
        let crash = scenario.crash()?;
        judge(&crash)?;
        fs::remove_file(crash.datadir().join("ibdata3"))?;
        assert!(crash.refusal(&[])?.stderr.contains("--innodb-data-file-path"));
        Ok(())
    })
}

const ELSEWHERE: [&str; 4] = [
    "--innodb-undo-directory={outside}/undo",
    "--innodb-log-group-home-dir={outside}/log",
    "--innodb-data-home-dir={outside}/system",
    "--innodb-data-file-path=first:12M;second:3M:autoextend",
];

#[test]
fn system_undo_and_log_files_elsewhere() -> Result<()> {
    on_both_servers(|setup| {
        let crash = crash_with(setup.with(&ELSEWHERE).with(&["--innodb-undo-tablespaces=2"]), &[""])?;
        assert!(crash.refusal(&[])?.stderr.contains("--innodb-log-group-home-dir"));
        let crash = crash.with_flags(&ELSEWHERE);
        judge(&crash)?;

        // An output gathers them.
        let (output, before) = (crash.path("output"), Fingerprint::of(&outside(&crash.datadir()))?);
        crash.recover(&crash.datadir(), &["--output", &output.to_string_lossy()])?;
        assert_eq!(before.differences(&Fingerprint::of(&outside(&crash.datadir()))?), [""; 0]);
        let server = Server::start(&setup.with(&[ELSEWHERE[3], "--innodb-undo-tablespaces=2"]), &output)?;
        assert_eq!(server.transactions_found()?, 0);
        assert_eq!(server.connect()?.value("SELECT COUNT(*) FROM t0")?, "514");
        Ok(())
    })
}

#[test]
fn the_original_servers_option_file_never_leads_to_a_write_outside() -> Result<()> {
    let crash =
        crash_with(Setup::small()?.with(&ELSEWHERE[..2]).with(&["--innodb-undo-tablespaces=2"]), &[""])?;
    let (original, options) = (outside(&crash.datadir()), crash.path("my.cnf"));
    let text = "\u{feff}[client]\r\nport=1\r\n[mysqld]\r\nloose_innodb-undo_directory = \"{}/undo\" # undo\r\ninnodb_page_size=16k\r\n\
        [mariadb-11.8]\r\ninnodb_log_group_home_dir=/absent\r\n[mariadb-10.11]\r\ninnodb_log_group_home_dir={}/log\r\n";
    fs::write(&options, text.replace("{}", &original.to_string_lossy()))?;
    let (flag, before) = (format!("--defaults-file={}", options.display()), Fingerprint::of(&original)?);
    let message = crash.refusal(&[&flag])?.stderr;
    assert!(message.contains("line 4 of") && message.contains("--innodb-undo-directory"), "{message}");

    let gathered = crash.copy("gathered")?;
    ["undo", "log"].iter().try_for_each(|folder| copy_directory(&original.join(folder), &gathered))?;
    let output = crash.path("output");
    for (datadir, flags) in
        [(&gathered, vec![&*flag]), (&crash.datadir(), vec![&flag, "--output", output.to_str().unwrap()])]
    {
        assert!(crash.recover(datadir, &flags)?.rows_rolled_back() > 1000);
    }
    assert_eq!(before.differences(&Fingerprint::of(&original)?), [""; 0]);
    assert_eq!(fs::read(gathered.join("test/t0.ibd"))?, fs::read(output.join("test/t0.ibd"))?);
    Ok(())
}

#[test]
fn a_table_with_a_data_directory() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup.clone())?;
        let original = outside(&scenario.datadir());
        fs::create_dir_all(&original)?;
        let option = format!("DATA DIRECTORY = '{}'", original.display());
        scenario.commit(&format!("{TABLE}; {}", create("far", &option)))?;
        scenario.checkpoint()?;
        scenario.commit(&format!("{}; RENAME TABLE fresh TO renamed", create("fresh", &option)))?;
        change(&mut scenario, &["far", "renamed"])?;
        let crash = scenario.crash()?;
        let before = Fingerprint::of(&original)?;
        assert!(crash.refusal(&[])?.stderr.contains("--map-data-directory"));

        let (mapped, output) = (crash.copy("mapped")?, crash.path("output"));
        crash.recover(&mapped, &[&format!("--map-data-directory={}={{outside}}", original.display())])?;
        crash.recover(&crash.datadir(), &["--output", &output.to_string_lossy()])?;
        let checksums = |datadir| {
            let mut server = Server::start(&setup, datadir)?;
            server.wait_for_rollback()?;
            let mut connection = server.connect()?;
            connection.run("SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")?;
            let rows = connection.text_rows("CHECKSUM TABLE far, renamed; CHECK TABLE far, renamed EXTENDED; DELETE FROM far; DROP TABLE renamed")?;
            server.stop().map(|_| rows)
        };
        let ours = [checksums(&mapped)?, checksums(&output)?];
        // Neither we nor the servers on our results have touched the originals.
        assert_eq!(before.differences(&Fingerprint::of(&original)?), [""; 0]);
        let expected = checksums(&crash.datadir())?;
        assert_eq!(ours, [expected.clone(), expected]);
        Ok(())
    })
}
