//! Pages and files that are made up, so that no server is needed.

mod codec;
mod files;

use std::sync::Arc;

use proptest::test_runner::{Config, RngSeed};
use recover_crypto::{Keys, Mode};
use recover_format::SpaceId;

const SPACE: SpaceId = SpaceId(7);
const KEY_ID: u32 = 3;
const KEY: &str = "000102030405060708090a0b0c0d0e0f";

fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(12), failure_persistence: None, ..Config::default() }
}

fn keys(key: &str, mode: Option<Mode>) -> Arc<Keys> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{KEY_ID};{key}\n")).unwrap();
    Arc::new(Keys::load(file.path(), None, mode).unwrap())
}
