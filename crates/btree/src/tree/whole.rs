//! Operations on a tree as a whole.

use recover_format::page::{IndexPage, PageHeader};
use recover_format::{IndexId, PageId};

use super::Tree;
use crate::{FileSegment, Pages, Result};

impl Tree {
    /// The segment that holds the leaves and the BLOBs.
    pub fn leaf_segment<'a>(&self, pages: Pages<'a>) -> Result<FileSegment<'a>> {
        self.segment(pages, 0)
    }

    /// Leaves only an empty root, without reading any other page.
    pub fn empty(&self, pages: Pages<'_>) -> Result<()> {
        let mut root = self.node(pages.pool, self.root.number, None)?;
        let header = IndexPage(root.page()).leaf_segment();
        match FileSegment::open_if_used(pages, self.root, header)? {
            Some(leaves) => leaves.release_all_but(None)?,
            None => FileSegment::recreate(pages, self.root, header)?,
        }
        self.segment(pages, 1)?.release_all_but(Some(self.root.number))?;
        root.entries.clear();
        self.rebuild_root(pages, root)?;
        if self.kind != super::TreeKind::Clustered {
            return Ok(());
        }
        // The server makes the root anew, and so forgets the table's `AUTO_INCREMENT` value.
        pages.modify(self.root, |page| {
            IndexPage(page).set_max_trx_id(0);
            Ok(())
        })
    }

    /// Frees all pages of the index `id`, provided that `root` is still its root.
    pub fn destroy(pages: Pages<'_>, root: PageId, id: IndexId) -> Result<()> {
        let page = pages.pool.get(root)?;
        let index = IndexPage(&page[..]);
        if PageHeader(&page[..]).page_type().is_index() && index.index_id() == id {
            if let Some(leaves) = FileSegment::open_if_used(pages, root, index.leaf_segment())? {
                leaves.remove()?;
            }
            FileSegment::open(pages, root, index.inner_segment())?.remove()?;
        }
        Ok(())
    }
}
