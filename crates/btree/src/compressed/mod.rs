//! The index pages of `ROW_FORMAT=COMPRESSED` (`page0zip`). The page in the file, the *frame*, is expanded
//! to an ordinary COMPACT page for reading, and a changed page is shrunk to a frame again.

mod expand;
mod fields;
mod frame;
mod shrink;

pub(crate) use expand::expand;
pub(crate) use shrink::shrink;
