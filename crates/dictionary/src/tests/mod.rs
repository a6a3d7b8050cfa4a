//! Definitions are written as rows into the `SYS_*` tables of a real system tablespace, and loaded back.
//! The numbers here are InnoDB's, written out again so that they check those of the crate.

mod definitions;
mod instant;
mod sandbox;

use proptest::test_runner::{Config, RngSeed, TestRunner};

fn seeded(cases: u32) -> TestRunner {
    TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })
}
