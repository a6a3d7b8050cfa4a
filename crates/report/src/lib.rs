//! What a run tells: while it works, when it is done, and to later runs.
//!
//! The phases announce themselves to a [`Progress`], and fill in a [`Report`]. A [`Record`] keeps that in the
//! result, as `recover.json`, so that the same command finds its work done.

mod progress;
mod record;
mod report;

pub use progress::{Phase, Progress, Silent};
pub use record::{Origin, Record, StoredRequest};
pub use report::{LeftForServer, Prepared, PreparedOutcome, Problem, Redo, Report, Seconds};
