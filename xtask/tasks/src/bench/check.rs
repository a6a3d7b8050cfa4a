//! Whether a result is right, as `recover verify` and the server see it.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use recover_tests::binary::succeed;
use recover_tests::server::{Connection, Server};

use super::contender::Field;

pub(super) fn check(field: &Field, expected: &str, datadir: &Path) -> Result<()> {
    succeed(Command::new(&field.binary).args(["verify", "--datadir"]).arg(datadir).args(&field.flags))?;
    let server = Server::start(&field.setup, datadir)?;
    let log = server.error_log()?;
    ensure!(
        !log.contains("Starting crash recovery") && server.transactions_found()? == 0,
        "work is left:\n{log}"
    );
    let mut connection = server.connect()?;
    let actual = checksums(&mut connection)?;
    ensure!(actual == expected, "the rows have the checksums\n{actual}instead of\n{expected}");
    connection.purge()?;
    for table in changed_tables(&mut connection)? {
        let rows = connection.text_rows(&format!("CHECK TABLE {table} EXTENDED"))?;
        ensure!(
            rows.iter().all(|row| row.join(" ").ends_with(" status OK")),
            "CHECK TABLE complains: {rows:?}"
        );
    }
    let log = server.kill()?;
    ensure!(!log.contains("[ERROR] InnoDB"), "the server complains:\n{log}");
    Ok(())
}

/// Tables that only fill the directory are in another schema.
fn changed_tables(connection: &mut Connection) -> Result<Vec<String>> {
    Ok(connection.text_rows("SHOW TABLES FROM test")?.concat())
}

/// A count and a checksum of each index, uncommitted changes included.
pub(super) fn checksums(connection: &mut Connection) -> Result<String> {
    connection.run("SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")?;
    let mut lines = String::new();
    for table in changed_tables(connection)? {
        for row in connection.text_rows(&format!("SHOW INDEX FROM {table}"))? {
            let (index, columns) = (&row[2], if row[2] == "PRIMARY" { "k, c, pad" } else { &row[4] });
            let sums = connection.value(&format!(
                "SELECT CONCAT(COUNT(*), ' ', SUM(CRC32(CONCAT_WS(',', id, {columns}))))
                 FROM {table} FORCE INDEX (`{index}`)"
            ))?;
            lines += &format!("{table} {index} {sums}\n");
        }
    }
    connection.run("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ")?;
    ensure!(!lines.is_empty(), "there is no table to check");
    Ok(lines)
}
