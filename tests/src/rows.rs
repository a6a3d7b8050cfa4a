//! The server as the judge of `dump`, `export` and `revert`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Output};

use anyhow::{Context, Result, ensure};

use crate::Crash;
use crate::binary::{Run, succeed};
use crate::files::scratch;
use crate::server::{Connection, Installation, Server, Setup};

const OURS: &str = "NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')";

/// How much of a server is compared.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    /// The current rows of InnoDB's tables.
    Rows,
    /// Their history, their definitions and sequences too.
    Tables,
    /// And schemas, views and triggers.
    Everything,
}

/// What a server shows, by what it is about.
#[derive(Debug, PartialEq)]
pub struct Snapshot(pub BTreeMap<String, Vec<String>>);

fn quote(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

impl Snapshot {
    /// Of all but the server's own schemas.
    pub fn of(server: &Server, extent: Extent) -> Result<Self> {
        Self::without(server, extent, &[])
    }

    /// The same, but for the tables with these quoted names.
    pub fn without(server: &Server, extent: Extent, omitted: &[&str]) -> Result<Self> {
        let mut connection = server.connect()?;
        connection.run("SET NAMES utf8mb4, time_zone = '+00:00', sql_mode = ''")?;
        let mut facts = BTreeMap::new();
        let tables = format!(
            "SELECT table_schema, table_name, table_type, engine FROM information_schema.tables WHERE table_schema {OURS}"
        );
        let mut shows = Vec::new();
        for row in connection.text_rows(&tables)? {
            let name = format!("{}.{}", quote(&row[0]), quote(&row[1]));
            if omitted.contains(&&*name) {
                continue;
            }
            let is_table = row[3] == "InnoDB" && (row[2] != "SEQUENCE" || extent != Extent::Rows);
            if is_table {
                let has_history = row[2] == "SYSTEM VERSIONED" && extent != Extent::Rows;
                facts.insert(
                    name.clone(),
                    read_rows(&mut connection, &name, has_history).context(name.clone())?,
                );
            }
            if (is_table && extent != Extent::Rows) || (row[2] == "VIEW" && extent == Extent::Everything) {
                shows.push(format!("SHOW CREATE TABLE {name}"));
            }
        }
        if extent == Extent::Everything {
            shows.push(format!(
                "SELECT * FROM information_schema.schemata WHERE schema_name {OURS} ORDER BY 2"
            ));
            shows.push(format!(
                "SELECT trigger_schema, trigger_name, event_manipulation, event_object_table, action_order, action_statement,
                     action_timing, sql_mode, definer, character_set_client, collation_connection
                 FROM information_schema.triggers WHERE trigger_schema {OURS} ORDER BY 1, 2"
            ));
        }
        for show in shows {
            let text = connection.text_rows(&show)?.concat().join("\n");
            facts.insert(show, text.lines().map(str::to_owned).collect());
        }
        Ok(Self(facts))
    }

    /// Fails with the first differences.
    pub fn compare(&self, expected: &Self) -> Result<()> {
        ensure!(
            self.0.keys().eq(expected.0.keys()),
            "there is {:?}, and not {:?}",
            self.0.keys(),
            expected.0.keys()
        );
        for ((name, ours), theirs) in self.0.iter().zip(expected.0.values()) {
            let first = ours.iter().zip(theirs).find(|(ours, theirs)| ours != theirs);
            ensure!(
                ours == theirs,
                "{name} has {} lines for {}, and differs: {first:#?}",
                ours.len(),
                theirs.len()
            );
        }
        Ok(())
    }
}

/// Each value in a form that tells all of its bits.
fn read_rows(connection: &mut Connection, table: &str, has_history: bool) -> Result<Vec<String>> {
    let mut values = Vec::new();
    let columns = connection.text_rows(&format!("SHOW COLUMNS FROM {table}"))?;
    for column in &columns {
        let (name, kind) = (quote(&column[0]), column[1].split(['(', ' ']).next().unwrap_or_default());
        match kind {
            // Their values are the server's, and in the history they are compared below.
            _ if column[5].contains("GENERATED") && kind == "timestamp" && !has_history => {}
            // Releases print a negative zero differently. The angle tells its sign.
            "float" | "double" => values.push(format!("CAST({name} AS DOUBLE) + 0, ATAN2({name}, -1) < 0")),
            "enum" | "set" | "bit" => values.push(format!("CAST({name} AS UNSIGNED)")),
            _ => values.push(format!(
                "IF(LENGTH({name}) > 40, SHA1(CAST({name} AS BINARY)), HEX(CAST({name} AS BINARY)))"
            )),
        }
    }
    let is_implicit =
        !connection.text_rows(&format!("SHOW CREATE TABLE {table}"))?[0][1].contains("AS ROW START");
    if has_history && is_implicit {
        values.push("row_start, row_end".to_owned());
    }
    let all = if has_history { "FOR SYSTEM_TIME ALL" } else { "" };
    let rows = connection.text_rows(&format!("SELECT {} FROM {table} {all}", values.join(", ")))?;
    let mut rows: Vec<_> = rows.iter().map(|row| row.join(" ")).collect();
    rows.sort();
    Ok(rows)
}

/// Pipes a script into the `mariadb` client, whatever comes of it.
pub fn pipe(server: &Server, script: &[u8], flags: &[&str]) -> Result<Output> {
    let folder = scratch()?;
    fs::write(folder.path().join("script"), script)?;
    let mut client = Installation::newer()?.program("mariadb")?;
    client
        .args(["--no-defaults", "--user=root", "--skip-ssl"])
        .args(flags)
        .arg("--socket")
        .arg(server.socket());
    Ok(client.stdin(File::open(folder.path().join("script"))?).output()?)
}

/// The same for a script that must succeed, and must have nothing in it that a terminal obeys.
pub fn load(server: &Server, script: impl AsRef<[u8]>) -> Result<()> {
    let text = str::from_utf8(script.as_ref())?;
    ensure!(
        !text.chars().any(|it| it.is_control() && !"\n\t".contains(it)),
        "the script has a control character"
    );
    let output = pipe(server, script.as_ref(), &[])?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "the script fails: {:.600}",
        errors.rsplit("\n\nERROR").next().unwrap_or_default()
    );
    Ok(())
}

/// A server without tables, whose own settings would spoil a script that relied on them.
pub fn empty_server(setup: &Setup, datadir: &Path) -> Result<Server> {
    setup.install(datadir)?;
    let hostile = ["--sql-mode=ANSI,NO_BACKSLASH_ESCAPES,TRADITIONAL", "--default-time-zone=+05:00"];
    Server::start(&setup.with(&hostile), datadir)
}

/// A server on its own recovery of `crash`, with the prepared transactions rolled back.
pub fn reference(crash: &Crash) -> Result<Server> {
    let mut server = Server::start(crash.setup(), &crash.copy_for_server("server")?)?;
    server.wait_for_rollback()?;
    roll_back_prepared(&server)?;
    Ok(server)
}

pub(crate) fn roll_back_prepared(server: &Server) -> Result<()> {
    let mut connection = server.connect()?;
    for row in connection.text_rows("XA RECOVER FORMAT = 'SQL'")? {
        connection.run(&format!("XA ROLLBACK {}", row[3]))?;
    }
    Ok(())
}

impl Crash {
    /// Dumps this crash, loads that into an empty server, and compares it with the server's own recovery.
    pub fn judge_dump(&self) -> Result<Run> {
        self.keep_on_failure(|| {
            let mut expected = Snapshot::of(&reference(self)?, Extent::Everything)?;
            let run = self.run(&self.datadir(), &["dump"])?.exited_with(0)?;
            fs::write(self.path("dump.sql"), &run.stdout)?;
            // 10.5 cannot be given history.
            let is_upgraded = self.setup().is_older() && run.stdout.contains("WITH SYSTEM VERSIONING");
            let setup =
                if is_upgraded { self.setup().on(Installation::locate()?)? } else { self.setup().clone() };
            let server = empty_server(&setup, &self.path("loaded"))?;
            load(&server, &run.stdout)?;
            let mut found = Snapshot::of(&server, Extent::Everything)?;
            // The two releases spell the same definitions differently.
            for snapshot in [&mut expected, &mut found].into_iter().filter(|_| is_upgraded) {
                snapshot.0.retain(|about, _| about.starts_with('`'));
            }
            found.compare(&expected).map(|()| run)
        })
    }
}

/// Follows the three steps of the export in `folder` on `server`, and checks each of its tables.
pub fn import(server: &Server, datadir: &Path, folder: &Path) -> Result<()> {
    load(server, fs::read(folder.join("create.sql"))?)?;
    succeed(Command::new("sh").arg(folder.join("copy.sh")).arg(datadir))?;
    load(server, fs::read(folder.join("import.sql"))?)?;
    let mut connection = server.connect()?;
    for row in connection.text_rows("SELECT table_schema, table_name FROM information_schema.tables WHERE table_schema = 'test' AND table_type <> 'SEQUENCE'")? {
        let lines = connection.text_rows(&format!("CHECK TABLE {}.{} EXTENDED", quote(&row[0]), quote(&row[1])))?;
        ensure!(lines.iter().all(|line| line[3] == "OK"), "CHECK TABLE says {lines:?}");
    }
    Ok(())
}
