//! The [`Dictionary`], with a file for each kind of question that it answers.

mod altered;
mod defined;
mod foreign;
mod instant;
mod load;
mod select;
mod shape;
mod transport;

pub use altered::{AlteredColumns, AlteredMetadata};
pub use foreign::ForeignKey;
pub use select::Dictionary;
