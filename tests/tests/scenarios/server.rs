//! The harness's hold on a server: a scenario whose SQL fails unnoticed would test nothing.

use anyhow::Result;
use recover_tests::server::{Server, server_error_code};

#[test]
fn an_error_in_a_later_statement_is_reported() -> Result<()> {
    let server = Server::temporary()?;
    let mut connection = server.connect()?;
    let error =
        connection.run("CREATE TABLE t (a INT KEY); INSERT t VALUES (1); INSERT t VALUES (1)").unwrap_err();
    assert_eq!(server_error_code(&error), Some(1062));
    assert_eq!(connection.value("SELECT COUNT(*) FROM t")?, "1");
    assert!(server.stop()?.contains("Shutdown complete"));
    Ok(())
}
