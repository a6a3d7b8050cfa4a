//! A few seeds of what `cargo xtask mutate` does at length.

use anyhow::Result;
use recover_tests::mutation::{PARTS, try_mutations};

#[test]
fn mutated_files_end_in_a_verdict() -> Result<()> {
    for part in PARTS {
        let tally = try_mutations(part, 0, |tally| tally.accepted + tally.refused < 25)?;
        println!("{part}: {tally:?}");
    }
    Ok(())
}
