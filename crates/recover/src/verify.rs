//! Checking a directory without changing it.

use serde::Serialize;

use crate::view::after_redo;
use crate::{Error, Options, Progress};

#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Verification {}

/// Checks the directory as redo would leave it.
pub fn verify(options: &Options, progress: &dyn Progress) -> Result<Verification, Error> {
    after_redo(options, progress, |_pool, _base| Ok(Verification {})).map_err(Error::unchanged)
}
