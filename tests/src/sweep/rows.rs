//! The sweep's random tables and transactions, as the input of `dump`, `export` and `revert`.

use std::fs;

use anyhow::{Context, Result};
use fastrand::Rng;

use super::column::Collations;
use super::schema::{Palette, Table};
use super::{chance, choose_cut, pick, statement, workload};
use crate::files::copy_datadir;
use crate::rows::{Extent, Snapshot, empty_server, import, load, reference};
use crate::server::{Connection, Setup};
use crate::{Crash, Scenario, collations};

/// Hears of each case by its name, and says whether to go on.
pub type Tally<'a> = &'a (dyn Fn(&str, Result<()>) -> bool + Sync);

/// Dumps `count` cuts of a workload, and exports the first.
pub fn judge_dumps(setup: &Setup, seed: u64, count: u64, tally: Tally<'_>) -> Result<()> {
    let mut random = Rng::with_seed(seed);
    let (recording, transcript) =
        workload::record(&mut random.fork(), setup).context("running the workload")?;
    let boundaries = recording.unflushed.log()?.scan()?.boundaries;
    for number in 0..count {
        let (kind, crash) = choose_cut(&mut random, &recording, &boundaries, number)?;
        let crash = if random.bool() { crash.with_flags(&["--memory=8M"]) } else { crash };
        fs::write(crash.path("workload.sql"), &transcript)?;
        // No server imports a vector index, and 10.5 is not what an export is for.
        let is_exported = number == 0 && !transcript.contains("VECTOR INDEX") && !setup.is_older();
        if !tally(&format!("dump, seed {seed}, {kind}"), crash.judge_dump().map(drop))
            || (is_exported
                && !tally(
                    &format!("export, seed {seed}, {kind}"),
                    crash.keep_on_failure(|| judge_export(&crash)),
                ))
        {
            break;
        }
    }
    Ok(())
}

fn judge_export(crash: &Crash) -> Result<()> {
    let expected = Snapshot::of(&reference(crash)?, Extent::Rows)?;
    let (folder, datadir) = (crash.path("export"), crash.path("imported"));
    crash
        .run(&crash.datadir(), &["export", "--table=test.*", "--to", &folder.to_string_lossy()])?
        .exited_with(0)?;
    let server = empty_server(crash.setup(), &datadir)?;
    import(&server, &datadir, &folder)?;
    Snapshot::of(&server, Extent::Rows)?.compare(&expected)
}

/// A live server, and a copy of it from before its transactions.
struct Site {
    scenario: Scenario,
    base: Crash,
    tables: Vec<Table>,
    client: Connection,
    transcript: String,
}

/// Runs `count` random transactions or pairs of them, and takes each back on the live server.
pub fn judge_reverts(setup: &Setup, seed: u64, count: u64, tally: Tally<'_>) -> Result<()> {
    let mut random = Rng::with_seed(seed);
    let setup = setup.with(&["--innodb-log-file-size=96M"]);
    let mut scenario = Scenario::on(setup.clone())?;
    let collations = Collations(collations::list(&mut scenario.server().connect()?)?);
    let (tables, mut preparation) =
        workload::make_tables(&mut random, &Palette { collations, has_vectors: false }, 1);
    workload::adapt(&mut preparation, &setup);
    preparation.push("CREATE TABLE later (id SERIAL)".to_owned());
    preparation.iter().try_for_each(|sql| scenario.commit(sql))?;
    let base = Crash::empty_on(setup)?;
    scenario.restart(&[], |live| copy_datadir(live, &base.datadir()))?;
    let mut client = scenario.server().connect()?;
    client.run(workload::SESSION)?;
    let mut site = Site { scenario, base, tables, client, transcript: preparation.join(";\n") + ";\n" };
    for number in 0..count {
        let outcome = site.take_back(&mut random);
        let is_right = outcome.is_ok();
        if !is_right && site.is_corrupt().unwrap_or(false) {
            tally(&format!("given up as the server had corrupted an index, seed {seed}"), Ok(()));
            break;
        }
        let outcome = site.base.keep_on_failure(|| {
            fs::write(site.base.path("workload.sql"), &site.transcript)?;
            outcome.or_else(|error| {
                copy_datadir(&site.scenario.datadir(), &site.base.path("live")).and(Err(error))
            })
        });
        if !tally(&format!("revert, seed {seed}, number {number}"), outcome) || !is_right {
            break;
        }
        // So that the next begins from other rows.
        site.transact(&mut random)?;
    }
    Ok(())
}

impl Site {
    /// A cascade can do that to an index on virtual columns.
    fn is_corrupt(&mut self) -> Result<bool> {
        for table in Snapshot::of(self.scenario.server(), Extent::Rows)?.0.keys() {
            let lines = self.client.text_rows(&format!("CHECK TABLE {table} EXTENDED"))?;
            if lines.iter().any(|line| line[3] == "Corrupt") {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn transact(&mut self, random: &mut Rng) -> Result<()> {
        let mut statements = vec!["BEGIN".to_owned()];
        for _ in 0..random.u8(1..=4) {
            let table = pick(random, &self.tables);
            let change = statement::change(random, table, workload::rows_of(0));
            if chance(random, 10) {
                statements.extend(["SAVEPOINT here".to_owned(), change, "ROLLBACK TO here".to_owned()]);
            } else {
                statements.push(change);
            }
        }
        statements.push("COMMIT".to_owned());
        statements
            .iter()
            .try_for_each(|sql| workload::run(&mut self.client, "client", sql, &mut self.transcript))
    }

    fn take_back(&mut self, random: &mut Rng) -> Result<()> {
        let mut expected = Snapshot::of(self.scenario.server(), Extent::Rows)?;
        let (start, log) = (self.scenario.lsn()?, format!("--log-dir={}", self.scenario.datadir().display()));
        let mut changed = Snapshot(expected.0.clone());
        while changed == expected || chance(random, 15) {
            self.transact(random)?;
            changed = Snapshot::of(self.scenario.server(), Extent::Rows)?;
        }
        self.client.flush_log()?;
        let listing =
            self.base.run(&self.base.datadir(), &["trx", "--json", &log])?.exited_with(0)?.json()?;
        let mut arguments = vec!["revert".to_owned(), log];
        for transaction in listing["transactions"].as_array().context("no list")? {
            let mut tables = transaction["tables"].as_array().into_iter().flatten();
            if transaction["commit_lsn"].as_u64() > Some(start)
                && transaction["outcome"] == "committed"
                && tables.any(|table| table["internal"] == false)
            {
                arguments.push(format!("--trx={}", transaction["id"]));
            }
        }
        self.client.run("INSERT INTO later VALUES ()")?;
        let later = "`test`.`later`".to_owned();
        expected.0.extend(Snapshot::of(self.scenario.server(), Extent::Rows)?.0.remove_entry(&later));

        let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
        let script = self.base.run(&self.base.datadir(), &arguments)?.exited_with(0)?.stdout;
        fs::write(self.base.path("revert.sql"), &script)?;
        load(self.scenario.server(), &script)?;
        self.transcript += "-- taken back\n";
        Snapshot::of(self.scenario.server(), Extent::Rows)?.compare(&expected)
    }
}
