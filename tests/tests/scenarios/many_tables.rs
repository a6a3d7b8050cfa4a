//! More files than a process may have open.

use std::process::Command;

use anyhow::Result;
use recover_tests::binary::{self, succeed};
use recover_tests::{Scenario, server::Server};

#[test]
fn more_changed_tables_than_file_descriptors() -> Result<()> {
    let for_each_table =
        |sql: &str| format!("FOR i IN 1..400 DO EXECUTE IMMEDIATE REPLACE('{sql}', '#', i); END FOR");
    let mut scenario = Scenario::new()?;
    scenario.commit(&for_each_table("CREATE TABLE t# (id INT PRIMARY KEY) SELECT 1 AS id"))?;
    scenario.checkpoint()?;
    scenario.leave_open(&for_each_table("INSERT INTO t# VALUES (2)"))?;
    let crash = scenario.crash()?;
    let (datadir, output) = (crash.datadir(), crash.path("output"));
    let to_output = format!("--output={}", output.display());
    for arguments in [&to_output, "--quiet", "verify"] {
        let mut command = Command::new("sh");
        command.args(["-c", "ulimit -n 256; exec \"$@\"", "sh"]).arg(binary::debug()?);
        succeed(command.args([arguments, "--threads=4", "--datadir"]).arg(&datadir))?;
    }
    for result in [datadir, output] {
        let server = Server::start(crash.setup(), &result)?;
        assert_eq!(server.transactions_found()?, 0);
        assert_eq!(server.connect()?.value("SELECT COUNT(*) FROM t1, t200, t400")?, "1");
    }
    Ok(())
}
