//! How a run tells what it is doing.

/// What a run is busy with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Counts bytes of log. The total is only an upper bound.
    ReadingLog,
    /// Counts bytes of data files.
    CheckingPages,
    /// Counts bytes of pages.
    CheckingTrees,
    /// Counts bytes of log.
    Redo,
    /// Counts undo records.
    Rollback,
    /// Counts bytes of changed pages.
    Writing,
}

/// Called from any thread.
pub trait Progress: Sync {
    /// A phase starts, and the one before it is over.
    fn begin(&self, phase: Phase, total: u64);
    /// So much more of the phase's total is done.
    fn advance(&self, amount: u64);
    /// Something that the user should know, from a call that returns no report.
    fn warn(&self, _text: &str) {}
}

/// Reports nothing.
pub struct Silent;

impl Progress for Silent {
    fn begin(&self, _: Phase, _: u64) {}
    fn advance(&self, _: u64) {}
}
