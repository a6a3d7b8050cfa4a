//! The pages that a changed node becomes, and the node pointers that lead to them. Nothing is written here.

use recover_buffer_pool::Page;
use recover_format::{Malformed, PageId, PageNumber, Stored, ensure};

use super::pack::{Packed, Siblings};
use super::{BoundingBox, Node, Tree, TreeKind};
use crate::record::CHILD_SIZE;
use crate::{Pages, Record, Result, Value};

/// An encoded node pointer. Its last four bytes, the child, are filled in once that has a number.
pub(super) struct Pointer {
    bytes: Vec<u8>,
    origin: usize,
}

impl Pointer {
    fn record(&self) -> Record<'_> {
        Record { bytes: &self.bytes, origin: self.origin }
    }

    pub(super) fn lead_to(mut self, child: PageNumber) -> Self {
        let start = self.bytes.len() - CHILD_SIZE;
        child.store(&mut self.bytes[start..]);
        self
    }
}

/// What takes the place of one node pointer. `None` stands for that pointer itself.
pub(super) type Pointers = Vec<Option<Pointer>>;

/// A change to the list of an inner node.
pub(super) struct Replacement {
    /// Of the old pointer.
    pub position: usize,
    pub pointers: Pointers,
}

/// One of the pages that a node becomes.
pub(super) struct Piece {
    pub page: Page,
    /// `None` if the pointer that led to the node still serves.
    pub pointer: Option<Pointer>,
}

/// What becomes of the pointer to a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OldPointer {
    /// It leads to the first piece.
    Kept,
    /// Every piece gets a new one.
    Replaced,
}

/// The pages that one page becomes: none, one or several.
pub(super) struct Rebuild {
    pub id: PageId,
    pub level: u16,
    pub siblings: Siblings,
    pub pieces: Vec<Piece>,
}

impl Rebuild {
    pub(super) fn page_count(&self) -> usize {
        self.pieces.len()
    }

    /// The new page, if neither parent nor siblings need to know.
    pub(super) fn take_if_in_place(&mut self) -> Option<Page> {
        match self.pieces[..] {
            [Piece { pointer: None, .. }] => self.pieces.pop().map(|piece| piece.page),
            _ => None,
        }
    }
}

impl Tree {
    /// Packs a changed node that is not the root. This touches nothing, so any thread may do it.
    pub(super) fn prepare(&self, pages: Pages<'_>, node: &Node) -> Result<Rebuild> {
        // A pointer to a leaf is only a lower bound, or a box that only new entries can outgrow. One to an
        // inner page must equal its first key.
        let is_still_right = node.level() == 0 && !(self.kind == TreeKind::Spatial && node.has_inserts);
        let old_pointer = if is_still_right { OldPointer::Kept } else { OldPointer::Replaced };
        let pieces = self.divide(pages, node, node.level(), old_pointer)?;
        Ok(Rebuild { id: node.id, level: node.level(), siblings: Siblings::of(node.page()), pieces })
    }

    /// Packs the records of `node` as pages of `level`.
    pub(super) fn divide(
        &self,
        pages: Pages<'_>,
        node: &Node,
        level: u16,
        old_pointer: OldPointer,
    ) -> Result<Vec<Piece>> {
        let mut packed = Vec::new();
        if !node.is_empty() {
            self.pack_all(pages, node, level, 0..node.len(), &mut packed)?;
        }
        let pieces = packed.into_iter().map(|Packed { page, records }| {
            if records.start == 0 && old_pointer == OldPointer::Kept {
                return Ok(Piece { page, pointer: None });
            }
            let pointer = self
                .pointer_to(level, records.map(|position| node.record(position)))
                .map_err(|problem| pages.pool.damaged(node.id, problem))?;
            Ok(Piece { page, pointer: Some(pointer) })
        });
        pieces.collect()
    }

    /// The pointer to a page of `level` that holds `records`.
    fn pointer_to<'r>(
        &self,
        level: u16,
        mut records: impl Iterator<Item = Record<'r>>,
    ) -> Result<Pointer, Malformed> {
        let mut bytes = Vec::new();
        let origin = if self.kind == TreeKind::Spatial {
            let bounds = records
                .map(|record| BoundingBox::from_bytes(record.data()))
                .fold(BoundingBox::EMPTY, BoundingBox::union);
            let bounds = bounds.to_bytes();
            self.layout.encode_pointer(|_| Value::Inline(&bounds), PageNumber(0), &mut bytes)?
        } else {
            let first = records.next().ok_or(Malformed("a page has no first record"))?;
            if level > 0 {
                return Ok(Pointer { bytes: first.bytes.to_vec(), origin: first.origin });
            }
            let mut spans = Vec::new();
            self.layout.split(first, &mut spans)?;
            ensure(spans.len() >= self.layout.pointer_fields, "a record has fewer fields than its key")?;
            self.layout.encode_pointer(
                |position| spans[position].value(first.data()),
                PageNumber(0),
                &mut bytes,
            )?
        };
        Ok(Pointer { bytes, origin })
    }

    /// Puts what became of some children, given in order, into the list of an inner node.
    pub(super) fn replace_pointers(&self, node: &mut Node, changes: Vec<Replacement>) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let mut changes = changes.into_iter().peekable();
        let mut position = 0;
        node.rewrite(|old, rewriter| {
            let change = changes.next_if(|change| change.position == position);
            position += 1;
            let Some(change) = change else {
                rewriter.keep();
                return Ok(());
            };
            for pointer in &change.pointers {
                match pointer {
                    Some(pointer)
                        if !old.is_some_and(|old| self.layout.has_same_fields(old, pointer.record())) =>
                    {
                        rewriter.replace_with(pointer.record());
                    }
                    _ => rewriter.keep(),
                }
            }
            Ok(())
        })?;
        if self.kind == TreeKind::Spatial {
            let mut entries = std::mem::take(&mut node.entries);
            entries.sort_by_cached_key(|entry| self.spatial_pointer_key(node.resolve(*entry)));
            node.entries = entries;
        }
        Ok(())
    }

    /// R-tree pointers are ordered by box, then by child.
    fn spatial_pointer_key(&self, pointer: Record<'_>) -> Vec<u8> {
        let (bounds, child) = pointer.data().split_at(pointer.data().len().saturating_sub(CHILD_SIZE));
        let mut key = Vec::new();
        self.layout.append_key([Value::Inline(bounds)], &mut key);
        key.extend_from_slice(child);
        key
    }
}
