//! What must be known of an index to find its pages.

use recover_format::{IndexId, PageId};

use crate::{PageSource, RecordLayout, Result};

/// What the leaves of a tree hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TreeKind {
    /// The rows of a table, each with the transaction that wrote it.
    Clustered,
    /// For each row, the indexed values and the primary key.
    Secondary,
    /// For each row, the box around a geometry and the primary key. This is an R-tree.
    Spatial,
}

/// One index. This only describes it: each method is given the pages to work on.
#[derive(Clone, Debug)]
pub struct Tree {
    /// Every page of the tree repeats it.
    pub id: IndexId,
    /// The page from which all others are reached.
    pub root: PageId,
    /// What its leaves hold.
    pub kind: TreeKind,
    /// The fields of its records.
    pub layout: RecordLayout,
}

impl Tree {
    /// The id of the tree in the system tablespace that holds changes to secondary leaves not yet made.
    pub const CHANGE_BUFFER: IndexId = IndexId(0xFFFF_FFFF_0000_0000);

    /// The size of a page in the file, if the table has `ROW_FORMAT=COMPRESSED`.
    pub(super) fn compressed_size(&self, source: &dyn PageSource) -> Result<Option<usize>> {
        let flags = source.flags(self.root.space)?;
        Ok(if flags.is_row_compressed() { Some(flags.physical_size()) } else { None })
    }
}
