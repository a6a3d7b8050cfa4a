//! Undo records: what a transaction notes before each change, so that the change can be taken back.
//!
//! A row names the undo record of its latest change in the hidden field `DB_ROLL_PTR`, a
//! [`RollPointer`](recover_format::RollPointer). That record holds the roll pointer that the row had before,
//! so the versions of a row form a chain from the newest to the oldest:
//!
//! ```text
//! the row                 undo log of transaction 9                     of transaction 4
//! ┌───────────────┐       ┌────────────────┐     ┌────────────────┐     ┌───────────────┐
//! │ key 7, b = 30 │       │ update, key 7  │     │ update, key 7  │     │ insert, key 7 │
//! │ DB_TRX_ID 9   │       │ b was 20, by 9 │     │ b was 10, by 4 │     │               │
//! │ DB_ROLL_PTR ──┼──────►│ old pointer ───┼────►│ old pointer ───┼────►│               │
//! └───────────────┘       └────────────────┘     └────────────────┘     └───────────────┘
//! ```
//!
//! A record is read in layers, each of which is drawn above its type:
//!
//! | Type | Part | Needs |
//! |---|---|---|
//! | [`UndoRecord`] | Its frame, [`Kind`] and table | |
//! | [`OldVersion`] | The row's system fields before the change | |
//! | [`Step`] | The update vector, a list of [`Update`]s | The number of the table's key fields |
//! | [`Section`] | The ordering fields, or the virtual columns of an insert | The same |
//! | [`Field`], [`Logged`] | One entry of those lists: which field, and its value | |
//!
//! The drawings give sizes in bytes, or name one of three integer codes of [`Reader`](recover_format::Reader):
//! `c32` is `compressed`, `c64` is `compressed_wide`, and `m64` is `much_compressed`.

mod field;
mod frame;
#[cfg(test)]
mod tests;
mod update;
mod value;

pub use field::{Field, IndexPlace, IndexPlaces, Section};
pub use frame::{Kind, OldVersion, UndoRecord, undo_page};
pub use update::{Step, Update};
pub use value::Logged;
