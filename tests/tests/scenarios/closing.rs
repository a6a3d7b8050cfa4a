//! The closing check: harm that was there before ends in exit 4, and harm that the run would cause is refused.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;
use recover_tests::binary::{Problem, Report};
use recover_tests::files::copy_datadir;
use recover_tests::server::Server;
use recover_tests::{Crash, Scenario, on_both_servers};

use crate::TABLE;

pub(crate) fn open(path: &Path) -> Result<File> {
    Ok(File::options().write(true).open(path)?)
}

/// A run that must end with exit 4, and say so again when it is repeated.
pub(crate) fn with_problems(crash: &Crash, datadir: &Path, flags: &[&str]) -> Result<Report> {
    let first = crash.run(datadir, flags)?.exited_with(4)?;
    assert!(!first.stdout.contains("A server can start"), "{first:?}");
    crash.run(datadir, &[flags, &["--json"]].concat())?.exited_with(4)?.report()
}

pub(crate) fn tables_of(report: &Report) -> Vec<&str> {
    let mut tables: Vec<_> = report.problems.iter().filter_map(|problem| problem.table.as_deref()).collect();
    tables.sort_unstable();
    tables
}

/// The statement that a remedy advises.
pub(crate) fn advised_drop(problem: &Problem) -> &str {
    let rest = &problem.remedy[problem.remedy.find("DROP TABLE").expect("it advises that")..];
    &rest[..=rest.rfind('`').expect("the name is quoted")]
}

#[test]
fn every_harmed_table_without_redo_is_listed_at_once() -> Result<()> {
    const HARMED: [&str; 6] = ["absent", "blank", "café", "rootless", "short", "swapped"];
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup)?;
        scenario.commit(TABLE)?;
        for name in HARMED {
            scenario.commit(&format!("CREATE TABLE {name} LIKE t; INSERT INTO {name} SELECT * FROM t"))?;
        }
        scenario.purge()?;
        scenario.checkpoint()?;
        scenario.leave_open("DELETE FROM t WHERE id < 100")?;
        let (mut client, live) = (scenario.server().connect()?, scenario.datadir());
        client.flush_log()?;
        let folder = recover_tests::files::scratch()?;
        let (snapshot, file) = (folder.path().join("snapshot"), |name: &str| format!("test/{name}.ibd"));
        copy_datadir(&live, &snapshot)?;
        scenario.commit("UPDATE café SET c = 'later'")?;
        scenario.checkpoint()?;
        let crash = scenario.crash()?;
        fs::copy(live.join(file("caf@0p")), snapshot.join(file("caf@0p")))?;
        fs::remove_file(snapshot.join(file("absent")))?;
        fs::copy(snapshot.join(file("short")), snapshot.join(file("swapped")))?;
        open(&snapshot.join(file("short")))?.set_len(5 * 16384)?;
        open(&snapshot.join(file("blank")))?.write_all_at(&[0; 16384], 0)?;
        open(&snapshot.join(file("rootless")))?.write_all_at(&[7; 4096], 3 * 16384 + 8192)?;

        let report = with_problems(&crash, &snapshot, &[])?;
        assert_eq!(tables_of(&report), HARMED.map(|name| format!("test.{name}")));
        assert_eq!(report.rows_rolled_back(), 99);
        fs::copy(live.join(file("absent")), snapshot.join(file("absent")))?;
        let report = with_problems(&crash, &snapshot, &[])?;
        assert!(report.already_done && report.problems.len() == HARMED.len() - 1, "{report:?}");
        let server = Server::start(crash.setup(), &snapshot)?;
        let mut connection = server.connect()?;
        assert_eq!(connection.value("SELECT COUNT(*) FROM t")?, "2000");
        report.problems.iter().try_for_each(|problem| connection.run(advised_drop(problem)))?;
        assert_eq!(
            connection.value("SELECT COUNT(*) FROM information_schema.tables WHERE table_schema = 'test'")?,
            "2"
        );
        Ok(())
    })
}

#[test]
fn unusable_definitions_and_parts_of_fulltext_indexes_are_listed() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup)?;
        scenario.commit(
            "CREATE TABLE cut (a INT); CREATE TABLE gone (a INT); CREATE TABLE older (a INT, b INT);
             CREATE TABLE p (a INT) PARTITION BY HASH (a) PARTITIONS 2;
             CREATE TABLE f (c TEXT, FULLTEXT (c)); INSERT INTO f VALUES ('apple')",
        )?;
        scenario.restart(&[], |_| Ok(()))?;
        scenario.checkpoint()?;
        let crash = scenario.crash()?;
        let file = |name: &str| crash.datadir().join("test").join(name);
        fs::copy(file("cut.frm"), file("older.frm"))?;
        open(&file("cut.frm"))?.set_len(100)?;
        ["gone.frm", "p.par"].into_iter().try_for_each(|name| fs::remove_file(file(name)))?;
        let is_part = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().ends_with("_INDEX_1.ibd");
        fs::remove_file(
            fs::read_dir(file(""))?.flatten().find(is_part).expect("a part of the index").path(),
        )?;
        open(&crash.datadir().join("mysql/help_topic.MAD"))?.set_len(0)?;

        let report = with_problems(&crash, &crash.datadir(), &[])?;
        assert_eq!(
            tables_of(&report),
            ["mysql.help_topic", "test.cut", "test.f", "test.gone", "test.older", "test.p"]
        );
        let server = Server::start(crash.setup(), &crash.datadir())?;
        let mut connection = server.connect()?;
        for problem in report.problems.iter().filter(|problem| problem.remedy.contains("DROP TABLE")) {
            connection.run(advised_drop(problem))?;
        }
        let search = "ALTER TABLE `test`.`f` FORCE; SELECT c FROM f WHERE MATCH (c) AGAINST ('apple')";
        assert_eq!(connection.value(search)?, "apple");
        Ok(())
    })
}

#[test]
fn another_installations_system_tablespace_is_refused() -> Result<()> {
    let workloads = [
        ("UPDATE t SET k = 0", "DELETE FROM t WHERE id < 100", false),
        ("DO 0", "DELETE FROM t WHERE id < 100", true),
        ("CREATE TABLE u (id INT PRIMARY KEY)", "INSERT INTO u VALUES (1)", false),
    ];
    on_both_servers(|setup| {
        workloads.iter().try_for_each(|(committed, open, is_flushed)| {
            let mut scenario = Scenario::on(setup.clone())?;
            scenario.commit(TABLE)?;
            scenario.checkpoint()?;
            scenario.commit(committed)?;
            scenario.leave_open(open)?;
            if *is_flushed {
                scenario.checkpoint()?;
            }
            let crash = scenario.crash()?;
            setup.install(&crash.path("new"))?;
            fs::copy(crash.path("new/ibdata1"), crash.datadir().join("ibdata1"))?;
            let run = crash.refusal(&[])?;
            assert!(run.stderr.contains("ibdata1"), "{run:?}");
            Ok(())
        })
    })
}

#[test]
fn a_new_system_tablespace_beside_old_tables_names_them() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup)?;
        scenario.commit(&format!("{TABLE}; CREATE TABLE p (id INT) PARTITION BY HASH (id) PARTITIONS 2"))?;
        scenario.restart(&[], |datadir| {
            let files =
                ["ibdata1", "ib_logfile0", "undo001", "undo002", "undo003"].map(|name| datadir.join(name));
            Ok(files.iter().filter(|file| file.exists()).try_for_each(fs::remove_file)?)
        })?;
        scenario.checkpoint()?;
        scenario.commit("CREATE TABLE fresh (id INT PRIMARY KEY); INSERT INTO fresh VALUES (1)")?;
        let crash = scenario.crash()?;
        let report = with_problems(&crash, &crash.datadir(), &[])?;
        let of_user: Vec<_> =
            tables_of(&report).into_iter().filter(|name| name.starts_with("test.")).collect();
        assert_eq!(of_user, ["test.p", "test.t"]);
        Ok(())
    })
}

#[test]
fn what_keeps_aria_from_starting_is_listed_with_a_remedy_that_works() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup)?;
        scenario.commit(&format!("{TABLE}; CREATE USER someone"))?;
        let crash = scenario.crash()?;
        for (file, length) in [
            ("aria_log_control", 0),
            ("aria_log.00000001", 0),
            ("aria_log.00000001", 8192),
            ("mysql/db.MAI", 0),
        ] {
            let copy = crash.copy("harmed")?;
            open(&copy.join(file))?.set_len(length)?;
            let report = with_problems(&crash, &copy, &[])?;
            let [problem] = &report.problems[..] else { panic!("{report:?}") };
            assert!(problem.prevents_start && problem.file.as_deref() == Some(file), "{problem:?}");
            if problem.remedy.starts_with("Move aria_log_control and all aria_log.*") {
                ["aria_log_control", "aria_log.00000001"]
                    .iter()
                    .try_for_each(|name| fs::remove_file(copy.join(name)))?;
            } else {
                assert!(Server::start(crash.setup(), &copy).is_err());
                crash.setup().install(&crash.path("new"))?;
                for name in ["mysql/db.frm", "mysql/db.MAI", "mysql/db.MAD"] {
                    fs::copy(crash.path("new").join(name), copy.join(name))?;
                }
            }
            assert_eq!(
                Server::start(crash.setup(), &copy)?.connect()?.value("SELECT COUNT(*) FROM t")?,
                "2000"
            );
        }
        Ok(())
    })
}

#[test]
fn a_torn_dictionary_is_refused_also_without_rollback() -> Result<()> {
    let mut scenario = Scenario::with_options(&["--innodb-doublewrite=0"])?;
    scenario.commit(TABLE)?;
    scenario.checkpoint()?;
    scenario.commit("UPDATE t SET k = 0")?;
    let crash = scenario.crash()?;
    // The roots of SYS_TABLES and SYS_COLUMNS.
    for page in [8, 10] {
        let torn = crash.duplicate()?;
        open(&torn.datadir().join("ibdata1"))?.write_all_at(&[7; 4096], page * 16384 + 8192)?;
        assert!(torn.refusal(&["--no-rollback"])?.stderr.contains(&format!("page {page}")));
    }
    Ok(())
}
