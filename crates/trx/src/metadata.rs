//! Undoing an instant `ALTER TABLE`'s change to the metadata record.

use recover_btree::{BlobReference, DELETE_MARK, Result, Route, Row};
use recover_dictionary::{Dictionary, Table, TableRow, read_field_map};
use recover_format::page::IndexPage;
use recover_format::{Malformed, PageId};

use crate::record::OldVersion;
use crate::rollback::Context;
use crate::version::{Step, UndoReader, Update};

impl Context<'_> {
    /// `altered` is the table as the unfinished `ALTER` defined it, and `committed` as it is again now.
    pub(crate) fn undo_metadata(
        &self,
        dictionary: &Dictionary<'_>,
        altered: &Table,
        committed: &TableRow,
    ) -> Result<()> {
        let Some(mut row) = altered.metadata.clone().filter(|row| self.is_doomed(row.trx_id())) else {
            return Ok(());
        };
        let (pages, tree) = (self.pages, &altered.clustered);
        let before: Vec<_> = row.references().filter_map(|blob| blob.first_page).collect();
        let mut reader = UndoReader::new(pages.pool, self.system);
        let (record, page) = reader.follow(tree.root, altered.id, row.roll_pointer())?;
        let step =
            Step::new(record, tree.layout.key_fields).map_err(|problem| pages.pool.damaged(page, problem))?;
        let restored = match step.old {
            Some(old) => {
                self.restore_metadata(&mut row, &step, old, altered, page, || {
                    dictionary.natural_field_count(committed)
                })?;
                Some(row)
            }
            None => None,
        };
        tree.edit(pages, Route::Leftmost, &|leaf, _| {
            let (id, mut is_first) = (leaf.id, true);
            leaf.rewrite(|_, rewriter| {
                match (std::mem::take(&mut is_first), &restored) {
                    (false, _) => rewriter.keep(),
                    (true, None) => {}
                    (true, Some(row)) => {
                        rewriter
                            .replace(|out| row.encode(&tree.layout, out))
                            .map_err(|problem| pages.pool.damaged(id, problem))?;
                    }
                }
                Ok(())
            })
        })?;
        if restored.as_ref().is_none_or(|row| row.info_bits & DELETE_MARK == 0) {
            pages.modify(tree.root, |root| Ok(IndexPage(root).clear_instant_marks(restored.is_some())))?;
        }
        let after: Vec<_> = restored
            .iter()
            .flat_map(Row::references)
            .filter_map(|blob: BlobReference| blob.first_page)
            .collect();
        before
            .into_iter()
            .filter(|first| !after.contains(first))
            .try_for_each(|first| self.free_blob(altered, first))
    }

    fn restore_metadata(
        &self,
        row: &mut Row,
        step: &Step<'_>,
        old: OldVersion,
        table: &Table,
        undo_page: PageId,
        natural_field_count: impl FnOnce() -> Result<usize>,
    ) -> Result<()> {
        let (pool, map_position) = (self.pages.pool, table.clustered.layout.first_user_field());
        let damaged = |problem| pool.damaged(undo_page, problem);
        let had_map = old.info_bits & DELETE_MARK != 0;
        if !had_map && row.info_bits & DELETE_MARK != 0 {
            row.remove_field(map_position);
        }
        // What is logged for added fields is no old value, but those fields are cut off below.
        let mut scratch = Vec::new();
        let restore = |update| match update {
            Update::Stored { position, old } if position < row.field_count() => {
                row.set(position, old.value(&mut scratch))
            }
            _ => Ok(()),
        };
        step.each_update(restore).map_err(damaged)?;
        row.info_bits = old.info_bits;
        row.set_version(old.trx_id, old.roll_pointer).map_err(damaged)?;
        let count = if had_map {
            let map = read_field_map(pool, table.clustered.root.space, row.get(map_position))?;
            map_position
                + 1
                + map.ok_or_else(|| damaged(Malformed("an undo record leads to no field map")))?.len()
        } else {
            natural_field_count()?
        };
        row.truncate(count);
        Ok(())
    }
}
