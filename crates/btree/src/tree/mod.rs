//! B-trees and R-trees.

mod edit;
mod node;
mod pack;
mod restructure;
mod route;
mod scan;
mod spatial;
mod whole;

pub use node::{Node, Rewriter};
pub use route::{Route, SortedKeys};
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
