//! Checking a directory without changing it.

pub use recover_verify::{Fault, Verification};

use crate::base::Until;
use crate::view::View;
use crate::{Error, Options, Phase, Progress};

/// Checks the directory as redo would leave it. Fails only if redo does; other damage is in the result.
pub fn verify(options: &Options, progress: &dyn Progress) -> Result<Verification, Error> {
    let announce = |bytes| progress.begin(Phase::CheckingTrees, bytes);
    let advance = |bytes| progress.advance(bytes);
    let look = |view: View<'_>| {
        view.after_redo(&view.spaces()?, |pool| Ok(recover_verify::verify(pool, &announce, &advance)))
    };
    View::open(options, Until::End, progress).and_then(look).map_err(Error::unchanged)
}
