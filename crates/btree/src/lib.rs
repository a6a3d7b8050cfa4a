//! Index trees without a server: records, search, bulk edits, BLOBs and page allocation.
//!
//! InnoDB keeps a table as B-trees. The *clustered* index holds the rows, in the order of their primary
//! key. Each *secondary* index holds some columns, and then that key. A value that is too long for its
//! record goes to a chain of pages of its own, to which a [`BlobReference`] leads.
//!
//! - A [`RecordLayout`] turns a [`Record`] into [`Value`]s and back, and into a key that compares with
//!   `memcmp`. A [`Row`] is a record that can be changed field by field.
//! - A [`Tree`] reads its pages as [`Node`]s from any [`PageSource`]. [`Tree::scan`] fails at the first bad
//!   page; with [`Tree::scan_past_damage`] the caller decides.
//! - [`Tree::edit`] hands the leaves of a [`Route`] to a callback on all threads, and then mends the
//!   structure above them. It writes through [`Pages`], and takes new pages from a [`FileSegment`].

mod blob;
mod compressed;
mod error;
mod pages;
mod record;
mod source;
mod space;
#[cfg(test)]
mod tests;
mod tree;

pub use blob::{BlobReference, blob_pages, next_blob_page, read_blob};
pub use error::{Error, Result};
pub use pages::Pages;
pub use record::{DELETE_MARK, FieldType, MINIMUM_RECORD, Order, Record, RecordLayout, Row, Span, Value};
pub use source::{PageBytes, PageSource};
pub use space::{FileSegment, list_nodes, walk_list};
pub use tree::{
    BadPage, BoundingBox, Coverage, DeleteMark, Keys, Node, Rewriter, Route, SortedKeys, Tree, TreeKind,
    compare_keys,
};
