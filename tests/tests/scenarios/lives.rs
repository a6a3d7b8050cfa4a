//! A few random lives of a server.

use recover_tests::lives::Lives;

#[test]
fn every_restore_equals_its_mark_or_is_rightly_refused() {
    // A life on 11.8, one with an upgrade, and one on 10.11 with RESET MASTER.
    let seeds = vec![2, 3, 7];
    let tally = Lives { jobs: seeds.len(), seeds, server: None, restores: 10 }.run(|line| println!("{line}"));
    println!("{tally}");
    assert_eq!(tally.failures.len(), 0, "see the output above");
    assert_eq!(tally.lives, 3);
    assert!(tally.compared >= 15 && tally.replayed >= 8);
    for kind in [
        "from a full backup",
        "from a backup with increments",
        "from a stopped copy",
        "from the directory of a kill",
        "to the LSN of a mark",
        "to before DDL",
        "to after DDL",
        "to a time",
        "to the end of the log",
        "written in place",
        "written to --output",
    ] {
        assert!(tally.kinds.contains_key(kind), "no restore was {kind}");
    }
}
