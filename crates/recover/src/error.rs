//! Why a run was refused or failed, and what state that leaves.

use std::fmt;

use crate::cause::Cause;
use crate::kind::ErrorKind;

/// What has become of the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aftermath {
    /// Not a byte of it has changed.
    Unchanged,
    /// It is half written, and no server starts on it. The same command finishes the job.
    Interrupted,
    /// An earlier run that had been interrupted is now finished. Nothing else has changed.
    EarlierRunFinished,
    /// The archiver only read it. The archive is sound up to its end.
    OnlyRead,
}

/// A refusal or a failure. Its message says what is wrong, where, and what to do next.
#[derive(Debug)]
pub struct Error {
    cause: Box<Cause>,
    aftermath: Aftermath,
}

impl Error {
    /// What kind of thing went wrong. The message has the details.
    pub fn kind(&self) -> ErrorKind {
        ErrorKind::of(&self.cause)
    }

    /// What has become of the directory.
    pub fn aftermath(&self) -> Aftermath {
        self.aftermath
    }

    pub(crate) fn interrupted(cause: impl Into<Cause>) -> Self {
        Self { cause: Box::new(cause.into()), aftermath: Aftermath::Interrupted }
    }

    pub(crate) fn revised(self, revise: impl FnOnce(Cause) -> Cause) -> Self {
        Self { cause: Box::new(revise(*self.cause)), ..self }
    }

    /// Adds a sentence to the message, if `explain` has one.
    pub(crate) fn explained(self, explain: impl FnOnce(&Cause) -> Option<String>) -> Self {
        match explain(&self.cause) {
            Some(sentence) => Self { cause: Box::new(Cause::Explained(self.cause, sentence)), ..self },
            None => self,
        }
    }

    pub(crate) fn after_finishing(mut self) -> Self {
        if self.aftermath == Aftermath::Unchanged {
            self.aftermath = Aftermath::EarlierRunFinished;
        }
        self
    }

    pub(crate) fn source_unchanged(cause: impl Into<Cause>) -> Self {
        Self { cause: Box::new(cause.into()), aftermath: Aftermath::OnlyRead }
    }

    pub(crate) fn unchanged(cause: impl Into<Cause>) -> Self {
        Self { cause: Box::new(cause.into()), aftermath: Aftermath::Unchanged }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let aftermath = match self.aftermath {
            Aftermath::Unchanged => "Nothing was changed.",
            Aftermath::EarlierRunFinished => {
                "An interrupted run was finished first; nothing else was changed."
            }
            Aftermath::OnlyRead => "Nothing was changed in the data directory.",
            Aftermath::Interrupted => {
                "The directory is partly written, and a server will refuse to start on it. Run the same command again to finish."
            }
        };
        write!(formatter, "{}. {aftermath}", self.cause)
    }
}

impl std::error::Error for Error {}
