//! The [`Dictionary`], with a file for each kind of question that it answers.

mod altered;
mod instant;
mod load;
mod select;
mod shape;

pub use altered::{AlteredColumns, AlteredMetadata};
pub use select::Dictionary;
