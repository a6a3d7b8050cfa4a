//! Runs every stored input of every fuzz target.

use std::fs;
use std::path::Path;

use recover_fuzz::TARGETS;

/// A `seed-*` file is sound, so its refusal means that the fuzzer starts short of the parser. Any other file
/// once made its target fail.
#[test]
fn seeds_are_accepted_and_findings_stay_mended() {
    let mut refused = Vec::new();
    for (name, target) in TARGETS {
        let mut seeds = 0;
        for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("inputs").join(name)).unwrap() {
            let entry = entry.unwrap();
            println!("{}", entry.path().display());
            let is_accepted = target(&fs::read(entry.path()).unwrap());
            if entry.file_name().to_string_lossy().starts_with("seed-") {
                seeds += 1;
                if !is_accepted {
                    refused.push(entry.path());
                }
            }
        }
        assert!(seeds > 0, "{name} has no seed");
    }
    assert!(refused.is_empty(), "these seeds are refused: {refused:#?}");
}
