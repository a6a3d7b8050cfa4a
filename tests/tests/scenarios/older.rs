//! MariaDB 10.5. The judge also has 10.11 and 11.8 upgrade from each result.

mod ddl;
mod earlier;
mod log;

use anyhow::{Context, Result};
use recover_tests::Scenario;
use recover_tests::files::{Fingerprint, outside};
use recover_tests::lives::Lives;
use recover_tests::server::{Server, Setup};
use recover_tests::sweep::Sweep;

use crate::TABLE;
use crate::binlog::{BINLOG, Status, move_binlog};
use crate::layouts::{crash_with, judge};

#[test]
fn every_row_format_in_place_and_to_an_output() -> Result<()> {
    let tables = ["ROW_FORMAT=REDUNDANT", "ROW_FORMAT=COMPACT", "", "KEY_BLOCK_SIZE=4", "PAGE_COMPRESSED=1"];
    let crash = crash_with(Setup::small_older()?, &tables)?;
    judge(&crash)?;

    let (before, output) = (Fingerprint::of(&crash.datadir())?, crash.path("output"));
    crash.recover(&crash.datadir(), &["--memory=8M", "--output", &output.to_string_lossy()])?;
    assert_eq!(before.differences(&Fingerprint::of(&crash.datadir())?), [""; 0]);
    crash.judge_result(&output)?;
    // A read-only server refuses any log that has work for it.
    let server = Server::start(&crash.setup().with(&["--innodb-read-only"]), &output)?;
    assert_eq!(server.connect()?.value("SELECT COUNT(*) FROM t0")?, "514");
    Ok(())
}

/// 10.5 takes the position from the rollback segment that was written last, and a rollback writes to them.
#[test]
fn the_binlog_position_survives_the_rollback() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small_older()?.with(&BINLOG))?;
    scenario.commit(TABLE)?;
    // Transactions take the segments in turn. So each open one has a segment with an old position.
    for id in 1..=130 {
        scenario.commit(&format!("UPDATE t SET k = 0 WHERE id = {id}"))?;
    }
    for part in 1..=3 {
        scenario
            .leave_open(&format!("UPDATE t SET c = id WHERE id BETWEEN {part}01 + 200 AND {part}99 + 200"))?;
    }
    scenario.commit("UPDATE t SET k = 1 WHERE id = 2000")?;
    let status = Status::of(scenario.connect()?)?;
    let crash = scenario.crash()?;
    let ours = crash.copy("ours")?;
    status.check(&crash.recover(&ours, &[])?);
    move_binlog(&ours, &crash.path("elsewhere"))?;
    // The server tells its position only when it recovers. Purge would write to the segments.
    let server = Server::start(&Setup::small_older()?.with(&["--innodb-force-recovery=2"]), &ours)?;
    server.kill()?;
    let log = Server::start(&Setup::small_older()?, &ours)?.stop()?;
    assert!(
        log.contains(&format!("Last binlog file './{}', position {}", status.file, status.offset)),
        "{log}"
    );
    Ok(())
}

/// 10.5 also keeps the path of such a table in its dictionary, and refuses a table that it finds twice.
#[test]
fn a_table_with_a_data_directory_opens_while_its_original_exists() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small_older()?)?;
    let original = outside(&scenario.datadir());
    std::fs::create_dir_all(&original)?;
    scenario.commit(&format!(
        "CREATE TABLE far (id INT PRIMARY KEY) DATA DIRECTORY = '{}' SELECT seq AS id FROM seq_1_to_500",
        original.display()
    ))?;
    scenario.leave_open("DELETE FROM far")?;
    let crash = scenario.crash()?;
    let before = Fingerprint::of(&original)?;
    let (mapped, output) = (crash.copy("mapped")?, crash.path("output"));
    crash.recover(&mapped, &[&format!("--map-data-directory={}={{outside}}", original.display())])?;
    crash.recover(&crash.datadir(), &["--output", &output.to_string_lossy()])?;
    for result in [mapped, output] {
        crash.run_command(&result, &["verify"])?.exited_with(0)?;
        let server = Server::start(crash.setup(), &result)?;
        let count = server.connect()?.value("SELECT COUNT(*) FROM far").context(server.error_log()?)?;
        assert_eq!(count, "500");
        server.connect()?.run("DROP TABLE far")?;
    }
    assert_eq!(before.differences(&Fingerprint::of(&original)?), [""; 0]);
    Ok(())
}

#[test]
fn ten_seeded_cuts() -> Result<()> {
    // The second seed is one of DDL.
    let server = Some(Setup::small_older()?);
    let sweep = Sweep { seed: 3, server, cuts: 10, cuts_per_workload: 5, jobs: 2, most_failures: 3 };
    let outcome = sweep.run(|line| println!("{line}"));
    assert_eq!(outcome.passed, 10, "{}", outcome.failures.join("\n\n"));
    assert!(outcome.with_rollback >= 3, "few cuts had anything to roll back: {outcome:?}");
    Ok(())
}

#[test]
fn a_random_life() -> Result<()> {
    let lives = Lives { seeds: vec![1], jobs: 1, server: Some(Setup::small_older()?), restores: 10 };
    let tally = lives.run(|line| println!("{line}"));
    assert!(tally.failures.is_empty() && tally.compared >= 5, "{tally}");
    Ok(())
}

#[test]
fn a_server_that_insists_on_old_checksums_gets_a_warning_whose_advice_works() -> Result<()> {
    let crash =
        crash_with(Setup::small_older()?.with(&["--innodb-checksum-algorithm=strict_innodb"]), &[""])?;
    let (ours, options) = (crash.copy("ours")?, crash.path("my.cnf"));
    std::fs::write(&options, "[mysqld]\ninnodb_checksum_algorithm = strict_innodb\n")?;
    let report = crash.recover(&ours, &[&format!("--defaults-file={}", options.display())])?;
    assert!(report.warnings.iter().any(|warning| warning.ends_with("Set that to innodb")), "{report:?}");
    let server = Server::start(&crash.setup().with(&["--innodb-checksum-algorithm=innodb"]), &ours)?;
    assert_eq!(server.connect()?.value("SELECT COUNT(*) FROM t0")?, "514");
    Ok(())
}
