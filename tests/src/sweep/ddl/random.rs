//! Random DDL on random tables.

use std::fs;

use anyhow::{Context, Result};
use fastrand::Rng;

use super::History;
use crate::Scenario;
use crate::binary::Report;
use crate::server::Setup;
use crate::sweep::{chance, pick};

const STATEMENTS: usize = 14;
const ROW_FORMATS: &[&str] = &["REDUNDANT", "COMPACT", "DYNAMIC"];
const TYPES: &[&str] = &[
    "INT",
    "BIGINT NOT NULL DEFAULT 5",
    "CHAR(9) DEFAULT 'nine'",
    "VARCHAR(20) NOT NULL DEFAULT 'short'",
    "VARCHAR(150) DEFAULT (REPEAT('l', 140))",
    "DOUBLE DEFAULT 0.5",
];

/// Like the sweep's other workloads, but of DDL. Returns whether to go on.
pub(in crate::sweep) fn judge_workload(
    setup: &Setup,
    seed: u64,
    cuts: u64,
    tally: &impl Fn(&str, Result<Report>) -> bool,
) -> Result<bool> {
    let mut random = Rng::with_seed(seed);
    let mut names = 0;
    let mut tables = [(); 2].map(|()| Table::new(&mut names));
    let mut schema = format!("SET GLOBAL innodb_file_per_table = {}", u8::from(chance(&mut random, 70)));
    // The judge needs a table even while the others are between two names.
    schema += "; CREATE TABLE bystander (id INT PRIMARY KEY)";
    tables.iter().for_each(|table| schema += &format!(";\n{}", table.create(&mut random)));
    let statements: Vec<_> =
        (0..STATEMENTS).map(|_| tables[random.usize(..2)].change(&mut random, &mut names)).collect();

    let mut scenario = Scenario::on(setup.with(&["--innodb-stats-auto-recalc=0"]))?;
    scenario.commit(&schema)?;
    let history = History::record(scenario.record()?, &statements).context("running the workload")?;
    let logged: Vec<_> =
        history.statements.iter().filter(|statement| statement.boundaries.len() > 1).collect();
    for _ in 0..cuts {
        let statement = pick(&mut random, &logged);
        let lsn = *pick(&mut random, &statement.boundaries);
        let unflushed = &history.recording.unflushed;
        let crash = if random.bool() { unflushed.cut(lsn)? } else { unflushed.with_target(lsn)? };
        fs::write(crash.path("workload.sql"), format!("{schema};\n{};\n", statements.join(";\n")))?;
        if !tally(&format!("seed {seed}, LSN {lsn} in `{:.60}`", statement.sql), statement.judge(&crash)) {
            return Ok(false);
        }
    }
    Ok(true)
}

struct Table {
    name: String,
    /// Those that may be dropped.
    columns: Vec<String>,
}

fn new_name(letter: char, names: &mut u32) -> String {
    *names += 1;
    format!("{letter}{names}")
}

impl Table {
    fn new(names: &mut u32) -> Self {
        Self { name: new_name('t', names), columns: (0..3).map(|_| new_name('c', names)).collect() }
    }

    fn create(&self, random: &mut Rng) -> String {
        let columns: Vec<_> =
            self.columns.iter().map(|name| format!("{name} {}", pick(random, TYPES))).collect();
        format!(
            "CREATE OR REPLACE TABLE {} (id INT NOT NULL, k INT, body TEXT, {}, {} (id), KEY (k))
             ROW_FORMAT = {} STATS_PERSISTENT = {} {}
             SELECT seq id, seq % 7 k, REPEAT('b', IF(seq % 9, 50, 20000)) body FROM seq_1_to_{}",
            self.name,
            columns.join(", "),
            pick(random, &["PRIMARY KEY", "PRIMARY KEY", "KEY"]),
            pick(random, ROW_FORMATS),
            random.u8(..2),
            pick(random, &["", "", "", "PARTITION BY HASH (id) PARTITIONS 2"]),
            pick(random, &[1, 20, 40]),
        )
    }

    fn change(&mut self, random: &mut Rng, names: &mut u32) -> String {
        let (name, column) = (self.name.clone(), pick(random, &self.columns).clone());
        let place = pick(random, &["", "FIRST", "AFTER k"]);
        match random.u8(..14) {
            0 => self.create(random),
            1 => {
                self.name = new_name('t', names);
                format!("RENAME TABLE {name} TO {}", self.name)
            }
            2 => format!("TRUNCATE TABLE {name}"),
            3 => format!("ALTER TABLE {name} ROW_FORMAT = {}, FORCE", pick(random, ROW_FORMATS)),
            4 => format!("ALTER TABLE {name} FORCE, ALGORITHM = COPY"),
            5 | 6 => format!(
                "ALTER TABLE {name} ADD KEY {} ({}, k)",
                new_name('i', names),
                pick(random, &["id", "body(20)"])
            ),
            7 | 8 if self.columns.len() > 1 => {
                self.columns.retain(|other| *other != column);
                format!("ALTER TABLE {name} DROP {column}")
            }
            9 => format!("ALTER TABLE {name} MODIFY body TEXT {place}"),
            10 => format!("ALTER TABLE {name} ADD {} INT AS (k + 1) VIRTUAL", new_name('v', names)),
            _ => {
                let added = self.columns.push_mut(new_name('c', names));
                format!("ALTER TABLE {name} ADD {added} {} {place}", pick(random, TYPES))
            }
        }
    }
}
