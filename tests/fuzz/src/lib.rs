//! What each fuzz target does with its input.
//!
//! A target takes any bytes, and feeds them to a few of our parsers. These may refuse them, but must not panic,
//! hang or allocate without bound. Checksums are mended first, since a fuzzer would never guess one. A target
//! returns whether the input was accepted, so that a test can tell that its seeds still get to the end.
//!
//! `libfuzzer/` makes a program of each target, and `tests/replay.rs` runs all that is stored in `inputs/`.

mod archive;
mod binlog;
mod blocks;
mod definitions;
mod input;
mod journal;
mod log;
mod pages;
mod records;
mod text;

pub use archive::archive;
pub use binlog::binlog;
pub use blocks::blocks;
pub use definitions::definitions;
pub use log::log;
pub use pages::pages;
pub use records::records;
pub use text::text;

/// Runs one input, and says whether it was accepted.
pub type Target = fn(&[u8]) -> bool;

/// Every target, by the name of its program and of its folder in `inputs/`.
pub const TARGETS: [(&str, Target); 8] = [
    ("archive", archive),
    ("binlog", binlog),
    ("blocks", blocks),
    ("definitions", definitions),
    ("log", log),
    ("pages", pages),
    ("records", records),
    ("text", text),
];
