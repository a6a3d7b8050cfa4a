//! Why prepared transactions cannot be decided.

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why prepared transactions cannot be decided.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each field's part is spelled out in its message")]
pub enum Error {
    /// The log or the files cannot be read.
    #[error(transparent)]
    History(recover_history::Error),
    /// The binary log that knows their fate is not at hand.
    #[error(
        "{count} transaction(s) were prepared for the binary log, which alone knows whether they committed, but \
         {problem}. Name its folder with --binlog-dir, or decide with --prepared commit, rollback or keep"
    )]
    Undecided { count: usize, problem: String },
    /// A semi-synchronous replica cannot drop what was not acknowledged.
    #[error(
        "with init_rpl_role=SLAVE the server cuts its binary log at {cut}, but what follows at {obstacle} cannot \
         be rolled back, so the server would not start either. Decide with --prepared commit"
    )]
    CannotCut { cut: String, obstacle: String },
}

impl<T: Into<recover_history::Error>> From<T> for Error {
    fn from(error: T) -> Self {
        Self::History(error.into())
    }
}
