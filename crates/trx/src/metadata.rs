//! Undoing an instant `ALTER TABLE`'s change to the metadata record.
//!
//! That is the first record of the clustered index, and holds the values of columns that older rows lack. Once a
//! column has been dropped or moved, it also has a *field map* in a BLOB, and shows that by its delete mark.

use recover_btree::{DELETE_MARK, Result, Route, Row, Tree};
use recover_dictionary::{AlteredColumns, AlteredMetadata, Dictionary, TableRow};
use recover_format::page::{IndexPage, InstantMarks};
use recover_format::{Malformed, PageNumber, TableId};

use crate::context::Context;
use crate::record::{Logged, OldVersion, Step, UndoRecord, Update, undo_page};
use crate::summary::LogPage;

/// What the undo log says of the committed metadata record.
struct Committed<'a> {
    version: OldVersion,
    /// By position in that record.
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
        if found.is_none() && record.table == table && record.is_of_metadata() {
            found = Some(record);
        }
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

/// The dictionary has been rolled back. `altered` are the columns from before that, and the undo record
/// is on the page `undo`.
pub(crate) fn undo_metadata(
    context: &Context<'_>,
    dictionary: &Dictionary<'_>,
    table: &TableRow,
    altered: &AlteredColumns,
    undo: LogPage,
) -> Result<()> {
    let Some(tree) = dictionary.natural_tree(table)? else { return Ok(()) };
    let pool = context.pages.pool;
    let page = pool.get(undo.id)?;
    let damaged = |problem| pool.damaged(undo.id, problem);
    let committed = read_committed(&page, undo.start, table.id, &tree).map_err(damaged)?;
    let mut scratch = Vec::new();
    let old_map = match &committed {
        Some(committed) if committed.has_map() => {
            let map_position = tree.layout.first_user_field();
            let logged = committed.values.iter().find(|(position, _)| *position == map_position);
            let (_, map) = logged.ok_or_else(|| damaged(Malformed("an undo record lacks the field map")))?;
            Some(map.value(&mut scratch))
        }
        _ => None,
    };
    let metadata = dictionary.altered_metadata(table, tree, old_map, altered)?;
    // Otherwise the ALTER had not got as far as the record, or its rollback is past it.
    let Some(metadata) = metadata.filter(|metadata| context.is_doomed(metadata.row.trx_id())) else {
        return Ok(());
    };
    let restored = committed.map(|committed| restore(&metadata, &committed)).transpose().map_err(damaged)?;
    replace_metadata(context, &metadata.tree, restored.as_ref())?;
    let kept: Vec<_> = restored.iter().flat_map(chains).collect();
    for first in chains(&metadata.row).filter(|first| !kept.contains(first)) {
        context.free_blob(&metadata.tree, first)?;
    }
    Ok(())
}

/// A first instant `ALTER TABLE` marks the root before it adds the record, and no undo record tells of that.
pub(crate) fn unmark_root(
    context: &Context<'_>,
    dictionary: &Dictionary<'_>,
    table: &TableRow,
) -> Result<()> {
    let Some(root) = dictionary.root_marked_in_vain(table)? else { return Ok(()) };
    context.pages.modify(root, |root| {
        IndexPage(root).clear_instant_marks(InstantMarks::All);
        Ok(())
    })
}

/// Without a `restored` record, the table has none any more.
fn replace_metadata(context: &Context<'_>, tree: &Tree, restored: Option<&Row>) -> Result<()> {
    let pages = context.pages;
    context.edit(tree, Route::Leftmost, |leaf, _| {
        let id = leaf.id;
        let mut is_first = true;
        leaf.rewrite(|_, rewriter| {
            if !is_first {
                rewriter.keep();
            } else if let Some(row) = restored {
                rewriter
                    .replace(|out| row.encode(&tree.layout, out))
                    .map_err(|problem| pages.pool.damaged(id, problem))?;
            }
            is_first = false;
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
