//! A small sweep. `cargo xtask sweep` runs larger ones.

use recover_tests::sweep::Sweep;

#[test]
fn twenty_five_seeded_cuts() {
    let sweep = Sweep { seed: 1, server: None, cuts: 25, cuts_per_workload: 5, jobs: 2, most_failures: 3 };
    let outcome = sweep.run(|line| println!("{line}"));
    assert_eq!(outcome.passed, 25, "{}", outcome.failures.join("\n\n"));
    assert!(outcome.with_rollback >= 10, "few cuts had anything to roll back: {outcome:?}");
}
