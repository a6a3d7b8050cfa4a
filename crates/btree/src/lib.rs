//! Index trees without a server: records, search, bulk edits, BLOBs and page allocation.
//!
//! A [`RecordLayout`] turns record bytes into [`Value`]s and back, and into keys that compare with
//! `memcmp`. A [`Tree`] is read with [`Tree::scan`]. It is changed with [`Tree::edit`], which hands the
//! chosen leaves to a callback on all threads and then mends the structure above them. All changes go
//! through [`Pages`].

mod blob;
mod compressed;
mod error;
mod pages;
mod record;
mod source;
mod space;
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
