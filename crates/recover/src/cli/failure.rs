//! Why a command ends with exit 1.

use recover::ErrorKind;
use serde::Serialize;

/// This is also its JSON.
#[derive(Serialize)]
pub(crate) struct Failure {
    pub error: String,
    pub kind: ErrorKind,
}

impl Failure {
    /// One of the command line's own, with a signal or standard output.
    pub(crate) fn of_system(error: String) -> Self {
        Self { error, kind: ErrorKind::Io }
    }
}

impl From<recover::Error> for Failure {
    fn from(error: recover::Error) -> Self {
        Self { error: error.to_string(), kind: error.kind() }
    }
}
