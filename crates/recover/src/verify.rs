//! Checking a directory without changing it.

pub use recover_verify::{Fault, Verification};

use crate::view::after_redo;
use crate::{Error, Options, Phase, Progress};

/// Checks the directory as redo would leave it. Fails only if redo does; other damage is in the result.
pub fn verify(options: &Options, progress: &dyn Progress) -> Result<Verification, Error> {
    let announce = |bytes| progress.begin(Phase::CheckingTrees, bytes);
    let advance = |bytes| progress.advance(bytes);
    after_redo(options, progress, |pool, _| Ok(recover_verify::verify(pool, &announce, &advance)))
        .map_err(Error::unchanged)
}
