//! The pages of one tablespace: checksum, compression, encryption and doublewrite. Nothing here writes.
//!
//! A tablespace is an array of pages. A [`Tablespace`] reads them from its [`DataFiles`] as they are *stored*,
//! and its [`Codec`], which page 0 determines, turns a stored page into the *plain* one that redo and trees
//! work on, and back. [`Tablespace::open`] needs nothing but one `.ibd` file. The [`Doublewrite`] buffer of
//! the system tablespace has spare copies of the pages that a crash may have torn.

mod algorithms;
mod codec;
mod compression;
mod data_files;
mod doublewrite;
mod encryption;
mod error;
mod first_page;
mod source;
mod tablespace;
#[cfg(test)]
mod tests;

pub use codec::{Codec, Fault, Origin};
pub use data_files::DataFiles;
pub use doublewrite::Doublewrite;
pub use error::{BLANK_FIRST_PAGE, Error, Problem, Result};
pub use first_page::{HEADERS_SIZE, find_page_size, identify, is_first_page, read_first_page};
pub use source::SourceFile;
pub use tablespace::{StoredPage, Tablespace};
