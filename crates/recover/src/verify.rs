//! Checking a directory without changing it.

use recover_history::Until;
pub use recover_verify::{Fault, Verification};

use crate::{Error, Options, Phase, Progress, view};

/// Checks the directory as redo would leave it. Fails only if redo does; other damage is in the result.
pub fn verify(options: &Options, progress: &dyn Progress) -> Result<Verification, Error> {
    let announce = |bytes| progress.begin(Phase::CheckingTrees, bytes);
    let advance = |bytes| progress.advance(bytes);
    view::look(options, |settings| {
        let base = view::read_base(settings, Until::End, progress)?;
        let spaces = base.look_at_spaces()?;
        let pool = view::redo(&base, &spaces, progress)?;
        Ok(recover_verify::verify(&pool, &announce, &advance))
    })
}
