//! Undoing an instant `ALTER TABLE`'s change to the metadata record.

use recover_btree::{DELETE_MARK, Result, Route, Row, Tree};
use recover_dictionary::{AlteredColumns, AlteredMetadata, Dictionary, TableRow};
use recover_format::page::{IndexPage, InstantMarks};
use recover_format::{Malformed, PageId, PageNumber, TableId};

use crate::record::undo_page;
use crate::record::{Logged, OldVersion, UndoRecord};
use crate::record::{Step, Update};
use crate::rollback::Context;

/// What the undo log says of the committed metadata record.
struct Committed<'a> {
    version: OldVersion,
    values: Vec<(usize, Logged<'a>)>,
}

impl Committed<'_> {
    fn has_map(&self) -> bool {
        self.version.info_bits & DELETE_MARK != 0
    }
}

/// Reads the undo record of `table`'s metadata from `start` on. `None` if the table had no such record.
fn read_committed<'a>(
    page: &'a [u8],
    start: u16,
    table: TableId,
    tree: &Tree,
) -> Result<Option<Committed<'a>>, Malformed> {
    let mut found = None;
    UndoRecord::each(undo_page(page)?, start.into(), |record| {
        found = found.or((record.table == table && record.is_of_metadata()).then_some(record));
        Ok(())
    })?;
    let step = Step::new(found.ok_or(Malformed("an undo record has vanished"))?, tree.layout.key_fields)?;
    let mut values = Vec::new();
    step.each_update(|update| {
        if let Update::Stored { position, old } = update {
            values.push((position, old));
        }
        Ok(())
    })?;
    Ok(step.old.map(|version| Committed { version, values }))
}

impl Context<'_> {
    /// The dictionary has been rolled back. `altered` are the columns from before that, and the undo record
    /// is on page `undo`, at or after `start`.
    pub(crate) fn undo_metadata(
        &self,
        dictionary: &Dictionary<'_>,
        table: &TableRow,
        altered: &AlteredColumns,
        (undo, start): (PageId, u16),
    ) -> Result<()> {
        let Some(tree) = dictionary.natural_tree(table)? else { return Ok(()) };
        let (pool, map_position) = (self.pages.pool, tree.layout.first_user_field());
        let (page, damaged) = (pool.get(undo)?, |problem| pool.damaged(undo, problem));
        let committed = read_committed(&page, start, table.id, &tree).map_err(damaged)?;
        let mut scratch = Vec::new();
        let old_map = match committed.as_ref().filter(|committed| committed.has_map()) {
            Some(committed) => {
                let logged = committed.values.iter().find(|(position, _)| *position == map_position);
                let logged =
                    logged.ok_or_else(|| damaged(Malformed("an undo record lacks the field map")))?;
                Some(logged.1.value(&mut scratch))
            }
            None => None,
        };
        let metadata = dictionary.altered_metadata(table, tree, old_map, altered)?;
        // Otherwise the ALTER had not got as far as the record, or its rollback is past it.
        let Some(metadata) = metadata.filter(|metadata| self.is_doomed(metadata.row.trx_id())) else {
            return Ok(());
        };
        let restored =
            committed.map(|committed| restore(&metadata, &committed)).transpose().map_err(damaged)?;
        self.replace_metadata(&metadata.tree, restored.as_ref())?;
        let kept: Vec<_> = restored.iter().flat_map(chains).collect();
        chains(&metadata.row)
            .filter(|first| !kept.contains(first))
            .try_for_each(|first| self.free_blob(&metadata.tree, first))
    }

    fn replace_metadata(&self, tree: &Tree, restored: Option<&Row>) -> Result<()> {
        let pages = self.pages;
        tree.edit(pages, Route::Leftmost, &|leaf, _| {
            let (id, mut is_first) = (leaf.id, true);
            leaf.rewrite(|_, rewriter| {
                match (std::mem::take(&mut is_first), restored) {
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
        if restored.is_none_or(|row| row.info_bits & DELETE_MARK == 0) {
            pages.modify(tree.root, |root| {
                let marks = if restored.is_some() { InstantMarks::FieldMap } else { InstantMarks::All };
                IndexPage(root).clear_instant_marks(marks);
                Ok(())
            })?;
        }
        Ok(())
    }
}

/// The first page of each BLOB of `row`.
fn chains(row: &Row) -> impl Iterator<Item = PageNumber> {
    row.references().filter_map(|blob| blob.first_page)
}

fn restore(metadata: &AlteredMetadata, committed: &Committed<'_>) -> Result<Row, Malformed> {
    let mut row = metadata.row.clone();
    if !committed.has_map() && row.info_bits & DELETE_MARK != 0 {
        row.remove_field(metadata.tree.layout.first_user_field());
    }
    row.truncate(metadata.committed_fields + usize::from(committed.has_map()));
    let mut scratch = Vec::new();
    for (position, old) in &committed.values {
        // Positions are those of the old record. What is logged for added fields is no old value.
        if *position < row.field_count() {
            row.set(*position, old.value(&mut scratch))?;
        }
    }
    row.info_bits = committed.version.info_bits;
    row.set_version(committed.version.trx_id, committed.version.roll_pointer)?;
    Ok(row)
}
