//! Where InnoDB keeps its transactions, and what ending one writes there.
//!
//! ```text
//! TRX_SYS page         rollback segment            undo segment
//! ┌───────────┐        ┌──────────────────┐        ┌─────────────────────┐     ┌──────────────┐
//! │ 128 slots ├───────►│ slots            ├───────►│ state               │◄───►│ more records │◄───► …
//! └───────────┘        │ history list ─┐  │        │ finished logs, if   │     └──────────────┘
//!                      └───────────────┼──┘        │ the page was reused │
//!                                      ▼           │ log header: id, XID │
//!                      committed logs, until purge │ undo records        │
//!                      has dealt with them         └─────────────────────┘
//! ```
//!
//! A transaction that writes has one undo log, the last in an undo segment, whose state is that of the transaction.
//! There is no other list of transactions.

mod finish;
mod scan;

pub use scan::{SegmentPosition, Transaction, TransactionSystem};
