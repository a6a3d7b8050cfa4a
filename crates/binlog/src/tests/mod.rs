//! Binary logs and statements that are made at random, against what is read from them.

mod statements;
mod walks;
mod writer;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
