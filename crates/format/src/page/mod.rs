//! Views of pages, and of the structures inside them. All numbers are big-endian.
//!
//! Every page starts with a [`PageHeader`], whose [`PageType`] says which view fits the rest:
//!
//! | Page | View |
//! |---|---|
//! | Page 0 of a tablespace | [`SpaceHeader`], then a [`Descriptor`] for each extent |
//! | The owners of pages | an [`Inode`] for each file segment |
//! | A node of an index tree | [`IndexPage`], with [`compact`] or [`redundant`] records |
//! | Undo records | [`UndoPage`], the first with an [`UndoLogHeader`] for each transaction |
//! | The way to the undo logs | [`SystemPage`], which leads to each [`RollbackSegmentPage`] |
//! | The way to the tables | [`DictionaryHeader`] |
//!
//! A view wraps `&[u8]` for reading and `&mut [u8]` for writing too.

mod cluster;
pub mod compact;
mod header;
mod index;
mod layout;
mod list;
mod record;
pub mod redundant;
mod space;
mod system;
mod undo;
mod xid;

pub use cluster::ClusterPosition;
pub use header::{BODY, PageHeader, PageType, TRAILER};
pub use index::{IndexPage, InstantMarks};
pub use layout::{BitmapEntry, SpaceLayout};
pub use list::{Address, ListBase, ListNode, SegmentHeader};
pub use record::{RecordFormat, RecordSizes};
pub use space::{Descriptor, ExtentState, Inode, SpaceHeader};
pub use system::{BinlogPosition, DictionaryHeader, RollbackSegmentPage, SystemPage};
pub use undo::{UndoLogHeader, UndoPage, UndoState};
pub use xid::Xid;
