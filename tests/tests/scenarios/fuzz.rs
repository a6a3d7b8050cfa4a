//! A few seeds of what `cargo xtask fuzz` does at length.

use anyhow::Result;
use recover_tests::fuzz::{PARSERS, fuzz};

#[test]
fn mutated_files_end_in_a_verdict() -> Result<()> {
    for parser in PARSERS {
        let tally = fuzz(parser, 0, |tally| tally.accepted + tally.refused < 25)?;
        println!("{parser}: {tally:?}");
    }
    Ok(())
}
