//! Sorting keys from many threads within a memory budget.
//!
//! Each thread pushes [`Item`]s through its own [`Writer`] into a shared [`Sorter`]. When all buffers together
//! are full, the thread that notices sorts its own and writes it to a temporary file in the [`SpillPlace`].
//! [`Sorter::drain`] then hands everything out in ascending order, as [`Slice`]s that fit the budget, with each
//! key once.
//!
//! Keys are compared as bytes. None may be empty, or a prefix of another.

mod chunk;
mod entry;
mod item;
mod order;
mod slice;
mod sorter;
mod spill;
#[cfg(test)]
mod tests;

pub use item::Item;
pub use slice::Slice;
pub use sorter::{Sorter, Writer};
pub use spill::SpillPlace;
