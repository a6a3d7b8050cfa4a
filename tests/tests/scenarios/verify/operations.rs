//! What operators do to a server leaves traces that are no faults.

use std::fs;

use anyhow::Result;
use recover_tests::binary::Run;
use recover_tests::server::{Server, Setup};
use recover_tests::{Scenario, on_both_servers};

use super::verify;
use crate::TABLE;

#[test]
fn changes_of_the_undo_tablespaces_and_an_upgrade() -> Result<()> {
    let (older, newer) = (Setup::small()?, Setup::small_newer()?);
    let mut scenario = Scenario::on(older.clone())?;
    scenario.commit(TABLE)?;
    let crash = scenario.crash()?;
    let mut notes = String::new();
    let steps = [(&older, 0), (&older, 2), (&older, 4), (&older, 0), (&newer, 3), (&newer, 0), (&newer, 2)];
    for (step, (setup, count)) in steps.into_iter().enumerate() {
        let server =
            Server::start(&setup.with(&[format!("--innodb-undo-tablespaces={count}")]), &crash.datadir())?;
        let mut connection = server.connect()?;
        // These leave undo segments that are cached for reuse.
        connection.run(
            &"UPDATE t SET k = k + 1 WHERE id = 1; BEGIN; DELETE FROM t LIMIT 1; ROLLBACK;".repeat(20),
        )?;
        connection.purge()?;
        drop(connection);
        let log = server.stop()?;
        assert!(step == 0 || log.contains("Reinitializing innodb_undo_tablespaces"), "{log}");
        notes += &verify(&crash.datadir(), 0)?["notes"].to_string();
    }
    assert!(notes.contains("finished undo segments are leaked"), "{notes}");
    Ok(())
}

/// Creates `name` on both servers, with other `keys` on each, and copies the files with `extensions` over. It has
/// rows and BLOBs that are deleted but not purged.
fn transport(
    [source, target]: [&mut Scenario; 2],
    name: &str,
    keys: [&str; 2],
    extensions: &[&str],
) -> Result<()> {
    let create = |keys| format!("CREATE TABLE {name} (id INT PRIMARY KEY, k INT, b TEXT {keys}");
    source.commit(&format!(
        "{}; INSERT INTO {name} SELECT seq, seq, IF(seq % 50, MD5(seq), REPEAT(SHA2(seq, 512), 300)) FROM seq_1_to_900;
         DELETE FROM {name} WHERE id BETWEEN 200 AND 600 OR id % 7 = 0;
         UPDATE {name} SET k = -k, b = REPEAT('y', 20000) WHERE id % 100 = 0; FLUSH TABLES {name} FOR EXPORT",
        create(keys[0])
    ))?;
    target.commit(&format!("{}; ALTER TABLE {name} DISCARD TABLESPACE", create(keys[1])))?;
    for extension in extensions {
        let file = format!("test/{name}.{extension}");
        fs::copy(source.datadir().join(&file), target.datadir().join(&file))?;
    }
    source.commit("UNLOCK TABLES")
}

#[test]
fn imports_from_a_server_that_is_further_on() -> Result<()> {
    on_both_servers(|setup| {
        let (mut source, mut target) = (Scenario::on(setup.clone())?, Scenario::on(setup)?);
        source.commit(&format!("{TABLE}; {}", "UPDATE t SET k = k + 1 WHERE id = 1;".repeat(500)))?;
        source.hold_purge()?;
        let both = &["ibd", "cfg"][..];
        let tables = [
            ("keyed", [", KEY (k), KEY (b(9)))"; 2], both),
            ("packed", [", KEY (k)) KEY_BLOCK_SIZE = 4"; 2], both),
            ("redundant", [", KEY (k)) ROW_FORMAT = REDUNDANT"; 2], both),
            ("bare", [", KEY (k))", ")"], &["ibd"]),
        ];
        for (name, keys, extensions) in tables {
            transport([&mut source, &mut target], name, keys, extensions)?;
            target.commit(&format!("ALTER TABLE {name} IMPORT TABLESPACE"))?;
        }
        transport([&mut source, &mut target], "waiting", [")"; 2], both)?;
        target.restart(&[], |datadir| {
            let result = verify(datadir, 0)?;
            let notes = result["notes"].to_string();
            for words in
                ["keyed.ibd: it holds BLOBs", "bare.ibd: it holds an index", "waiting.ibd: not checked"]
            {
                assert!(notes.contains(words), "no `{words}` in {notes}");
            }
            assert!(result["leaked_pages"].as_u64() > Some(50), "{result}");
            Ok(())
        })?;
        target.commit("ALTER TABLE waiting IMPORT TABLESPACE")?;
        target.restart(&[], |_| Ok(()))?;
        target.leave_open(
            "DELETE FROM keyed WHERE id > 700; UPDATE packed SET k = 0; UPDATE bare SET b = ''",
        )?;
        assert!(target.crash()?.judge()?.rows_rolled_back() > 900);
        Ok(())
    })
}

#[test]
fn an_index_that_the_server_has_marked_corrupt() -> Result<()> {
    on_both_servers(|setup| {
        let mut scenario = Scenario::on(setup)?;
        scenario.commit(
            "CREATE TABLE `a-b` (id INT PRIMARY KEY, c CHAR(6), v INT AS (id + 1), KEY (c), KEY (v));
             INSERT INTO `a-b` (id, c) VALUES (1, 'needle'), (2, 'noodle')",
        )?;
        // The server marks an index once CHECK TABLE has found its entries out of order.
        scenario.restart(&[], |datadir| {
            let file = super::Victim::of(datadir, "test/a@002db.ibd")?;
            let spoiled = file.edited(4, |page| page.set(page.find(b"needle"), 1, b'z'.into()));
            Ok(fs::write(datadir.join(file.name), spoiled)?)
        })?;
        scenario.commit("CHECK TABLE `a-b`")?;
        scenario.restart(&[], |datadir| {
            assert_eq!(verify(datadir, 1)?["faults"][0]["table"], "test/a@002db");
            let text = Run::new(datadir, &["verify"])?.stdout;
            assert!(
                text.contains("Fault: table test/a-b, index c: the server has marked it corrupt"),
                "{text}"
            );
            assert!(text.contains("Note: table test/a-b, index v:"), "{text}");
            Ok(())
        })?;
        // As the fault advises.
        scenario.commit("ALTER TABLE `a-b` DROP KEY c; ALTER TABLE `a-b` ADD KEY (c)")?;
        verify(&scenario.crash()?.datadir(), 0).map(drop)
    })
}
