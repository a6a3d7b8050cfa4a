//! A few of MariaDB's own crash tests. `cargo xtask mtr` runs them all.

use anyhow::Result;
use recover_tests::mtr::{Verdict, run};

#[test]
fn mariadbs_own_crash_tests() -> Result<()> {
    let tests = [
        "innodb.xa_recovery",
        "innodb.instant_alter_rollback",
        "innodb.corrupted_during_recovery",
        "innodb_zip.recover",
        "encryption.innodb_encrypt_log",
    ];
    let counts = run(&tests, |line| println!("{line}"))?;
    assert!(
        counts[&Verdict::SameRowsAfterCrash] >= tests.len() as u64 && counts[&Verdict::BothRefuse] > 0,
        "{counts:?}"
    );
    Ok(())
}
