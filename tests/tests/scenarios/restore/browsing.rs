//! `inspect`, `log` and `trx`.

use std::process::{Command, Stdio};

use anyhow::Result;
use recover_tests::files::Fingerprint;
use recover_tests::{Scenario, binary, on_both_servers};
use serde_json::{Value, json};

use super::{Site, flag};
use crate::TABLE;

fn items(list: &Value) -> &[Value] {
    list.as_array().expect("a list")
}

#[test]
fn transactions_are_listed_and_serve_as_targets() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::new(setup)?;
        site.commit("CREATE TABLE u (id INT PRIMARY KEY) SELECT 1 AS id")?;
        let base = site.stopped_copy("base")?;
        let before = site.commit(
            "BEGIN; INSERT INTO t SELECT seq, 1, '' FROM seq_3001_to_3030; UPDATE t SET k = -1 WHERE id <= 20;
             INSERT INTO u VALUES (2); COMMIT;
             BEGIN; DELETE FROM t WHERE id = 77; ROLLBACK",
        )?;
        let after = site.commit("DELETE FROM t WHERE id > 1000")?;
        site.scenario.leave_open("DELETE FROM t WHERE id < 4")?;
        site.commit("DELETE FROM u")?;
        let ring = flag("log-dir", &site.scenario.datadir());
        let listed = site.run(&base, &["trx", "--json", "--table=test.t", &ring])?.exited_with(0)?.json()?;
        let summary = |transaction: &Value| {
            let table = items(&transaction["tables"])
                .iter()
                .find(|table| table["name"] == "test/t")
                .expect("filtered");
            json!([transaction["outcome"], table["inserted"], table["updated"], table["deleted"]])
        };
        let transactions = items(&listed["transactions"]);
        assert_eq!(
            transactions.iter().map(summary).collect::<Value>(),
            json!([
                ["committed", 30, 20, 0],
                ["rolled_back", 0, 0, 1],
                ["committed", 0, 0, 1030],
                ["active", 0, 0, 3]
            ])
        );
        let target = |side: &str, index: usize| format!("--{side}-trx={}", transactions[index]["id"]);
        site.restore(&base, &[&ring, &target("before", 2)], &before)?;
        site.restore(&base, &[&ring, &target("after", 2)], &after)?;
        site.refuse(&base, &[&ring, &target("after", 3)], "cannot stop at transaction")?;
        site.refuse(&base, &[&ring, "--before-trx=999999"], "cannot stop at transaction").map(drop)
    })
}

#[test]
fn inspect_and_log_agree_with_the_harness_and_change_nothing() -> Result<()> {
    let mut scenario = Scenario::new()?;
    scenario.commit(TABLE)?;
    scenario.connect()?.run("XA START 'x'; DELETE FROM t WHERE id = 9; XA END 'x'; XA PREPARE 'x'")?;
    scenario.leave_open("DELETE FROM t WHERE id = 1")?;
    let crash = scenario.crash()?;
    let (datadir, boundaries) = (crash.datadir(), crash.log()?.scan()?.boundaries);
    let before = Fingerprint::of(&datadir)?;
    let ask = |arguments: &[&str]| {
        assert!(!crash.run(&datadir, arguments)?.exited_with(0)?.stdout.is_empty());
        crash.run(&datadir, &[arguments, &["--json"]].concat())?.exited_with(0)?.json()
    };

    let inspected = ask(&["inspect"])?;
    assert_eq!(inspected["checkpoint_lsn"], crash.log()?.checkpoint_lsn()?);
    assert_eq!(inspected["latest_reachable_lsn"].as_u64().as_ref(), boundaries.last());
    assert_eq!(inspected["clean"], false);
    assert_eq!(
        [items(&inspected["open_transactions"]).len(), items(&inspected["prepared_transactions"]).len()],
        [1, 1]
    );
    assert!(items(&inspected["tablespaces"]).iter().any(|space| space["path"] == "test/t.ibd"));

    let ends = |listed: &Value| -> Vec<u64> {
        items(&listed["mini_transactions"]).iter().filter_map(|entry| entry["end_lsn"].as_u64()).collect()
    };
    assert_eq!(ends(&ask(&["log"])?), boundaries);
    let range = [format!("--from-lsn={}", boundaries[10]), format!("--to-lsn={}", boundaries[15])];
    assert_eq!(ends(&ask(&["log", &range[0], &range[1]])?), boundaries[11..=15]);
    let filtered = ask(&["log", "--table=test.t", "--page=3"])?;
    let records: Vec<_> =
        items(&filtered["mini_transactions"]).iter().flat_map(|entry| items(&entry["records"])).collect();
    assert!(
        !records.is_empty()
            && records.iter().all(|record| record["file"] == "test/t.ibd" && record["page"] == 3)
    );
    assert_eq!(ask(&["log", "--stats"])?["mini_transactions"], boundaries.len());

    let mut command = Command::new(binary::debug()?);
    let mut child = command
        .args(["log", "-q", &flag("datadir", &datadir)])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    drop(child.stdout.take());
    let output = child.wait_with_output()?;
    assert!(output.status.success() && output.stderr.is_empty(), "on a closed pipe: {output:?}");
    assert_eq!(before.differences(&Fingerprint::of(&datadir)?), [""; 0]);
    Ok(())
}
