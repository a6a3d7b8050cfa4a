//! The position from which to replay the binary log on the result.
//!
//! InnoDB notes a position only with the commits of ordinary transactions. The last of them is the *anchor*. DDL,
//! XA transactions and writes to other engines note none, so each of them near the anchor gets a verdict: does the
//! result hold it? The position is exact if all that the result holds comes before it, and nothing else does.

mod ahead;
mod anchor;
mod choice;
mod effects;
mod evidence;
mod files;
mod locate;
mod outcome;
mod reading;
mod search;
mod tables;
mod tail;
mod trail;
mod verdicts;
mod xa;

pub(crate) use outcome::{Known, Position, Risk};
pub(crate) use trail::last_logged_position;
