//! What went wrong, in whichever phase.

use std::path::PathBuf;

use recover_buffer_pool::BufferPool;

pub(crate) type Result<T, E = Cause> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    /// This also has the errors of all crates below `closing`.
    #[error(transparent)]
    Closing(recover_closing::Error),
    #[error(transparent)]
    TwoPhase(recover_two_phase::Error),
    #[error(transparent)]
    Publish(recover_datadir::publish::Error),
    #[error(transparent)]
    Rows(recover_rows::Error),
    #[error("cannot start threads: {0}. Try a lower --threads")]
    Threads(rayon::ThreadPoolBuildError),
    #[error("an earlier run was interrupted while it wrote {}. Finish that first: run recover on it in place", .0.display())]
    Unfinished(PathBuf),
    /// A cause, and what a closer look has added to its advice.
    #[error("{0}. {1}")]
    Explained(Box<Cause>, String),
}

impl<T: Into<recover_closing::Error>> From<T> for Cause {
    fn from(error: T) -> Self {
        Self::Closing(error.into())
    }
}

impl Cause {
    pub(crate) fn of_two_phase(error: recover_two_phase::Error) -> Self {
        match error {
            recover_two_phase::Error::History(error) => error.into(),
            refusal => Self::TwoPhase(refusal),
        }
    }

    pub(crate) fn of_rows(error: recover_rows::Error) -> Self {
        match error {
            recover_rows::Error::Tree(error) => error.into(),
            other => Self::Rows(other),
        }
    }

    /// For a damaged page, adds its table and index.
    pub(crate) fn naming_owner(self, pool: &BufferPool<'_>) -> Self {
        use recover_history::Error::{Tablespace, Tree};
        match self {
            Self::Closing(recover_closing::Error::Replay(recover_replay::Error::History(
                Tablespace(error) | Tree(recover_btree::Error::Tablespace(error)),
            ))) => recover_replay::explain_damage(error, pool).into(),
            other => other,
        }
    }

    /// The error of a phase up to redo, if it is one.
    pub(crate) fn as_replay(&mut self) -> Option<&mut recover_replay::Error> {
        match self {
            Self::Closing(recover_closing::Error::Replay(error)) => Some(error),
            _ => None,
        }
    }
}
