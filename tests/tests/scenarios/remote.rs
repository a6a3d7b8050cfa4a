//! Tables whose files lie outside the data directory.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use recover_tests::files::{Fingerprint, copy_datadir, copy_directory, outside};
use recover_tests::server::{Server, Setup};
use recover_tests::{Scenario, on_both_servers};

use crate::closing::{tables_of, with_problems};

const ROWS: &str = "SELECT seq AS id, seq AS k, REPEAT('x', 200) AS c FROM seq_1_to_500";

fn with_remote_table(setup: &Setup) -> Result<(Scenario, PathBuf)> {
    let mut scenario = Scenario::on(setup.clone())?;
    let folder = outside(&scenario.datadir());
    fs::create_dir_all(&folder)?;
    scenario
        .commit(&format!("CREATE TABLE t (PRIMARY KEY (id)) DATA DIRECTORY '{}' {ROWS}", folder.display()))?;
    Ok((scenario, folder))
}

fn sum(setup: &Setup, datadir: &Path, table: &str) -> Result<String> {
    let server = Server::start(setup, datadir)?;
    assert_eq!(server.transactions_found()?, 0);
    server
        .connect()?
        .value(&format!("SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED; SELECT SUM(k) FROM {table}"))
}

#[test]
fn a_table_in_another_schema_than_its_folder() -> Result<()> {
    on_both_servers(|setup| {
        for is_flushed in [false, true] {
            let (mut scenario, folder) = with_remote_table(&setup)?;
            // A local table then has the name that the log gives the remote file.
            scenario
                .commit("CREATE DATABASE other; RENAME TABLE t TO other.u; CREATE TABLE u SELECT 7 AS k")?;
            if is_flushed {
                scenario.checkpoint()?;
            }
            scenario.commit("UPDATE other.u SET k = 1")?;
            scenario.leave_open("DELETE FROM other.u")?;
            let crash = scenario.crash()?;
            let (before, mapped, output) =
                (Fingerprint::of(&folder)?, crash.copy("mapped")?, crash.path("output"));
            crash.recover(&mapped, &[&format!("--map-data-directory={}={{outside}}", folder.display())])?;
            crash.recover(&crash.datadir(), &["--output", &output.to_string_lossy()])?;
            for result in [mapped, output] {
                assert!(!result.join("test/u.isl").exists());
                assert_eq!([sum(&setup, &result, "other.u")?, sum(&setup, &result, "u")?], ["500", "7"]);
            }
            assert_eq!(before.differences(&Fingerprint::of(&folder)?), [""; 0]);
        }
        Ok(())
    })
}

#[test]
fn a_link_is_followed_in_each_spelling_that_the_server_takes() -> Result<()> {
    let setup = Setup::small()?;
    for (file, spelling) in [
        ("test/t.ibd", "../crashed.outside/test/t.ibd"),
        ("test/t.ibd", "{}//./test/../test/t.ibd \r\n"),
        ("moved.ibd", "{}/moved.ibd"),
    ] {
        let (mut scenario, folder) = with_remote_table(&setup)?;
        scenario.restart(&[], |datadir| {
            fs::rename(folder.join("test/t.ibd"), folder.join(file))?;
            Ok(fs::write(datadir.join("test/t.isl"), spelling.replace("{}", &folder.to_string_lossy()))?)
        })?;
        scenario.commit("UPDATE t SET k = 2")?;
        scenario.leave_open("DELETE FROM t")?;
        let crash = scenario.crash()?;
        crash.recover(&crash.datadir(), &["--output", &crash.path("output").to_string_lossy()])?;
        assert_eq!(sum(&setup, &crash.path("output"), "t")?, "1000", "{spelling}");
        crash.recover(&crash.datadir(), &[&format!("--map-data-directory={0}={0}", folder.display())])?;
        assert_eq!(sum(&setup, &crash.datadir(), "t")?, "1000", "{spelling}");
    }
    Ok(())
}

#[test]
fn the_link_to_a_folder_that_is_not_mounted_is_kept() -> Result<()> {
    let setup = Setup::small()?;
    let (mut scenario, folder) = with_remote_table(&setup)?;
    scenario.checkpoint()?;
    scenario.commit("CREATE TABLE u SELECT 7 AS k")?;
    let crash = scenario.crash()?;
    let (link, away, output) =
        (fs::read(crash.datadir().join("test/t.isl"))?, crash.path("away"), crash.path("output"));
    fs::rename(&folder, &away)?;
    for flags in [&["--output", &output.to_string_lossy()][..], &[]] {
        assert_eq!(tables_of(&with_problems(&crash, &crash.datadir(), flags)?), ["test.t"]);
    }
    fs::rename(&away, &folder)?;
    for result in [output, crash.datadir()] {
        assert_eq!(fs::read(result.join("test/t.isl"))?, link);
        assert_eq!(sum(&setup, &result, "t")?, "125250");
    }
    Ok(())
}

#[test]
fn an_output_gathers_nothing_that_has_moved_on() -> Result<()> {
    let setup = Setup::small()?;
    for (later, is_linked_schema) in [
        ("UPDATE t SET k = 0 WHERE id = 400", false),
        ("ALTER TABLE t FORCE", false),
        ("UPDATE other.u SET k = 0 WHERE id = 400", true),
        ("CREATE TABLE other.fresh (id INT)", true),
    ] {
        let (mut scenario, folder) = with_remote_table(&setup)?;
        scenario.commit(&format!("CREATE DATABASE other; CREATE TABLE other.u (PRIMARY KEY (id)) {ROWS}"))?;
        scenario.purge()?;
        scenario.checkpoint()?;
        let place = recover_tests::files::scratch()?;
        let (snapshot, output) = (place.path().join("snapshot"), place.path().join("output"));
        copy_datadir(&scenario.datadir(), &snapshot)?;
        if is_linked_schema {
            fs::rename(snapshot.join("other"), place.path().join("other"))?;
            std::os::unix::fs::symlink(scenario.datadir().join("other"), snapshot.join("other"))?;
        }
        scenario.commit(later)?;
        scenario.checkpoint()?;
        let (crash, to_output) = (scenario.crash()?, format!("--output={}", output.display()));
        let run = crash.run(&snapshot, &[&to_output])?.exited_with(1)?;
        assert!(run.stderr.contains("has gone on with it") && !output.exists(), "{run:?}");

        if is_linked_schema {
            fs::remove_file(snapshot.join("other"))?;
            copy_directory(&place.path().join("other"), &snapshot.join("other"))?;
        }
        crash.recover(
            &snapshot,
            &[&to_output, &format!("--map-data-directory={}={{outside}}", folder.display())],
        )?;
        assert_eq!([sum(&setup, &output, "t")?, sum(&setup, &output, "other.u")?], ["125250"; 2]);
    }
    Ok(())
}
