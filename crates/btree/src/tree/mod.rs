//! B-trees and R-trees.

mod edit;
mod keys;
mod leaves;
mod node;
mod pack;
mod restructure;
mod route;
mod salvage;
mod scan;
mod spatial;
mod whole;

pub use keys::{Keys, compare_keys};
pub use node::{DeleteMark, Node, Rewriter};
pub use route::{Route, SortedKeys};
pub use salvage::{BadPage, Coverage};
pub use spatial::BoundingBox;

use recover_format::{IndexId, PageId};

use crate::RecordLayout;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TreeKind {
    Clustered,
    Secondary,
    Spatial,
}

#[derive(Clone, Debug)]
pub struct Tree {
    pub id: IndexId,
    pub root: PageId,
    pub kind: TreeKind,
    pub layout: RecordLayout,
}

impl Tree {
    pub const CHANGE_BUFFER: IndexId = IndexId(0xFFFF_FFFF_0000_0000);

    /// The size of a page in the file, if the table has `ROW_FORMAT=COMPRESSED`.
    fn compressed_size(&self, source: &dyn crate::PageSource) -> crate::Result<Option<usize>> {
        let flags = source.flags(self.root.space)?;
        Ok(flags.is_row_compressed().then(|| flags.physical_size()))
    }
}
