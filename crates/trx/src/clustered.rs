//! Rolling back the rows of one table, and noting what that means for its other indexes and its BLOBs.

use parking_lot::Mutex;
use rayon::prelude::*;
use recover_btree::{
    BlobReference, Error, Node, Record, Result, Rewriter, Route, Row, Tree, TreeKind, blob_pages,
};
use recover_dictionary::{SYS_INDEXES, Table};
use recover_format::{Malformed, PageId, PageNumber, Stored, TrxId, ensure};
use recover_tablespace::FinalPages;

use crate::entries::{Absent, EntryBuilder, is_self_contained};
use crate::record::Step;
use crate::record::undo_page;
use crate::record::{Kind, Logged, UndoRecord};
use crate::rollback::Context;
use crate::sort::{Item, Sorter, Writer};
use crate::summary::TableWork;
use crate::version::{Dependencies, IndexSet, UndoReader, Version};

/// With this many undo records for each leaf, visiting all leaves costs less than sorting the keys.
const DENSE_RECORDS_PER_LEAF: u64 = 16;
const DENSE_RECORDS: u64 = 4096;

/// Sees each version of a row that is undone, with whether an insert made it.
pub(crate) type Observer<'a> = &'a (dyn Fn(&Row, bool) + Sync);

struct TableRollback<'a> {
    context: &'a Context<'a>,
    table: &'a Table,
    dependencies: Dependencies<'a>,
    observer: Option<Observer<'a>>,
    /// Entries to keep and to remove, tagged with the position of their index.
    entries: Sorter<'a>,
    /// The first pages of chains to free. That waits, because entries may need their prefixes.
    blobs: Sorter<'a>,
    /// One for each thread.
    buffers: Vec<Mutex<Buffers<'a>>>,
}

/// What a thread keeps from one leaf to the next.
#[repr(align(128))]
struct Buffers<'a> {
    undo: UndoReader<'a>,
    builder: EntryBuilder,
    version: Version,
}

impl Context<'_> {
    pub(crate) fn roll_back_rows(
        &self,
        table: &Table,
        work: &TableWork,
        observer: Option<Observer<'_>>,
    ) -> Result<()> {
        self.merge_change_buffer(table)?;
        let dependencies =
            Dependencies::new(table).ok_or_else(|| Error::unsupported("it has too many indexes"))?;
        let in_clustered = |error: Error| error.owned_by(|| table.describe(&table.clustered));
        let leaves = table
            .clustered
            .leaf_segment(self.pages)
            .and_then(|segment| segment.used_pages())
            .map_err(in_clustered)?;
        let visits_all = !self.can_descend(&table.clustered)
            || work.records >= DENSE_RECORDS.max(DENSE_RECORDS_PER_LEAF * leaves);
        // Otherwise a quarter is for the keys that lead to the leaves.
        let sixteenths = if visits_all { 15 } else { 11 };
        let entries = self.sorter(self.memory / 16 * sixteenths).borrowing_from(self.pages.pool);
        let blobs = self.sorter(self.memory / 16);
        let buffers = (0..rayon::current_num_threads()).map(|_| {
            let undo = UndoReader::new(self.pages.pool, self.system);
            Mutex::new(Buffers { undo, builder: EntryBuilder::new(table), version: Version::default() })
        });
        let buffers = buffers.collect();
        let rollback =
            TableRollback { context: self, table, dependencies, observer, entries, blobs, buffers };
        let spaces = self.pages.pool.spaces();
        spaces.expect_changes(table.clustered.root.space, work.records / DENSE_RECORDS_PER_LEAF)?;
        spaces.expect_final(FinalPages::All);
        let trees = std::iter::once(&table.clustered).chain(table.secondary.iter().map(|index| &index.tree));
        for tree in trees.filter(|tree| tree.kind != TreeKind::Spatial && !self.can_descend(tree)) {
            tracing::info!("{} is scanned, because the order of its keys is not known", table.describe(tree));
        }
        rollback.visit_leaves(work, visits_all).map_err(in_clustered)?;
        if work.records >= DENSE_RECORDS {
            // What has been freed or split can travel to the device during the sort.
            self.pages.pool.flush()?;
        }
        let TableRollback { entries, blobs, .. } = rollback;
        let free = |first: &[u8]| self.free_blob(&table.clustered, PageNumber::load(first));
        blobs
            .drain(|chunk| (0..chunk.len()).try_for_each(|position| free(chunk.key(position))))
            .map_err(in_clustered)?;
        entries.drain(|chunk| {
            table.secondary.iter().zip(0..).try_for_each(|(index, tag)| {
                self.change_entries(&index.tree, &chunk.tagged(tag))
                    .map_err(|error| error.owned_by(|| table.describe(&index.tree)))
            })
        })
    }

    pub(crate) fn free_blob(&self, tree: &Tree, first: PageNumber) -> Result<()> {
        let segment = tree.leaf_segment(self.pages)?;
        blob_pages(self.pages.pool, tree.root.space.page(first), |page| segment.release(page))
    }
}

impl<'a> TableRollback<'a> {
    fn visit_leaves(&self, work: &TableWork, visits_all: bool) -> Result<()> {
        let (context, tree) = (self.context, &self.table.clustered);
        let edit = |route: Route<'_>| tree.edit(context.pages, route, &|leaf, _| self.edit_leaf(leaf));
        if visits_all {
            return edit(Route::Everywhere);
        }
        let keys = context.sorter(context.memory / 4);
        work.pages
            .par_iter()
            .try_for_each(|(id, start)| self.collect_keys(*id, *start, &mut keys.writer()))?;
        keys.drain(|chunk| edit(Route::Keys(&chunk.whole())))
    }

    fn collect_keys(&self, id: PageId, start: u16, keys: &mut Writer<'_, '_>) -> Result<()> {
        let (pool, layout) = (self.context.pages.pool, &self.table.clustered.layout);
        let page = pool.get_sparingly(id)?;
        let (mut values, mut all, mut ends) = (Vec::new(), Vec::new(), vec![0]);
        undo_page(&page)
            .and_then(|page| {
                UndoRecord::each(page, start.into(), |mut record| {
                    if record.table != self.table.id
                        || record.is_of_metadata()
                        || matches!(record.kind, Kind::Empty | Kind::RenameTable)
                    {
                        return Ok(());
                    }
                    record.old_version()?;
                    values.clear();
                    for _ in 0..layout.key_fields {
                        let Logged::Whole(value) = Logged::read(&mut record.body)? else {
                            return Err(Malformed("a key is off page"));
                        };
                        values.push(value);
                    }
                    layout.append_key(values.iter().copied(), &mut all);
                    ends.push(all.len());
                    Ok(())
                })
            })
            .map_err(|problem| pool.damaged(id, problem))?;
        ends.array_windows().try_for_each(|[start, end]| keys.push(Item::key(&all[*start..*end])))
    }

    fn edit_leaf(&self, leaf: &mut Node) -> Result<()> {
        let context = self.context;
        let mut buffers =
            self.buffers[rayon::current_thread_index().unwrap_or(0) % self.buffers.len()].lock();
        let Buffers { undo, builder, version } = &mut *buffers;
        let mut worker = Worker {
            rollback: self,
            leaf: leaf.id,
            undo,
            sink: Sink {
                rollback: self,
                leaf: leaf.id,
                builder,
                entries: self.entries.writer(),
                blobs: self.blobs.writer(),
            },
            version,
            replaced: Vec::new(),
            steps: 0,
        };
        leaf.rewrite(|record, rewriter| {
            record.map_or(Ok(()), |record| worker.edit_record(record, rewriter))
        })?;
        (context.progress)(worker.steps);
        Ok(())
    }
}

/// The state of one thread on one leaf.
struct Worker<'w, 'a> {
    rollback: &'w TableRollback<'a>,
    leaf: PageId,
    undo: &'w mut UndoReader<'a>,
    sink: Sink<'w, 'a>,
    version: &'w mut Version,
    replaced: Vec<BlobReference>,
    steps: u64,
}

impl Worker<'_, '_> {
    #[inline]
    fn edit_record(&mut self, record: Record<'_>, rewriter: &mut Rewriter<'_>) -> Result<()> {
        let (context, table, leaf) = (self.rollback.context, self.rollback.table, self.leaf);
        let (layout, damaged) =
            (&table.clustered.layout, |problem| context.pages.pool.damaged(leaf, problem));
        let trx_id = layout.trx_id(record).map_err(damaged)?;
        if !context.is_doomed(trx_id) {
            rewriter.keep();
            return Ok(());
        }
        self.version.row.load(layout, record).map_err(damaged)?;
        self.version.forget_virtuals();
        let Some(touched) = self.unwind(trx_id)? else { return Ok(()) };
        let version = &*self.version;
        // The deleter's purge may have passed this row by while it was in use, and will not come back.
        // A row of SYS_INDEXES stays, because purging it also drops its tree.
        if version.row.is_delete_marked() && table.id != SYS_INDEXES {
            let known =
                table.secondary.iter().enumerate().filter(|(_, index)| is_self_contained(index, version));
            self.sink.emit(known.fold(0, |set, (position, _)| set | 1 << position), version, false)?;
            return version
                .row
                .references()
                .filter(|blob| blob.is_owned())
                .try_for_each(|blob| self.sink.free(blob));
        }
        self.sink.emit(touched, version, true)?;
        Ok(rewriter.replace(|out| version.row.encode(layout, out)).map_err(damaged)?)
    }

    /// Undoes all that `trx_id` did to the row. Returns the indexes that this touched, or `None` if the
    /// row is gone.
    #[inline]
    fn unwind(&mut self, trx_id: TrxId) -> Result<Option<IndexSet>> {
        let TableRollback { context, table, dependencies, observer, .. } = self.rollback;
        let (mut touched, mut newer) = (0, u64::MAX);
        while self.version.row.trx_id() == trx_id && self.version.row.roll_pointer().has_undo() {
            let (record, page) = self.undo.follow(self.leaf, table.id, self.version.row.roll_pointer())?;
            let damaged = |problem| context.pages.pool.damaged(page, problem);
            ensure(
                record.number < newer && !record.is_of_metadata(),
                "the undo records of a row are out of order",
            )
            .map_err(damaged)?;
            (newer, self.steps) = (record.number, self.steps + 1);
            observer.iter().for_each(|observe| observe(&self.version.row, record.kind == Kind::Insert));
            let step = Step::new(record, table.clustered.layout.key_fields).map_err(damaged)?;
            if record.may_change_keys || record.kind != Kind::Update {
                let named = dependencies.look_ahead(&step, self.version).map_err(damaged)?;
                let changed = if record.kind == Kind::Update { named } else { dependencies.all };
                // A delete only marked the entries, and those are the ones that the version before needs.
                self.sink.emit(
                    if record.kind == Kind::DeleteMark { 0 } else { changed },
                    self.version,
                    false,
                )?;
                touched |= changed;
            }
            touched |= dependencies.marked_in_passing(&step).map_err(damaged)?;
            match step.old {
                Some(old) => {
                    dependencies.undo(&step, old, self.version, &mut self.replaced).map_err(damaged)?
                }
                None => self.replaced.extend(self.version.row.references()),
            }
            let mut own = self.replaced.drain(..).filter(|blob| blob.is_owned() && !blob.is_inherited());
            own.try_for_each(|blob| self.sink.free(blob))?;
            if step.old.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(touched))
    }
}

/// Where the consequences of a leaf's rows go.
struct Sink<'w, 'a> {
    rollback: &'w TableRollback<'a>,
    leaf: PageId,
    builder: &'w mut EntryBuilder,
    entries: Writer<'w, 'a>,
    blobs: Writer<'w, 'a>,
}

impl Sink<'_, '_> {
    fn free(&mut self, blob: BlobReference) -> Result<()> {
        blob.first_page.map_or(Ok(()), |first| self.blobs.push(Item::key(&first.0.to_be_bytes())))
    }

    /// Notes that the entries of `version` in `indexes` must be there and unmarked, or must go.
    #[inline]
    fn emit(&mut self, mut indexes: IndexSet, version: &Version, is_kept: bool) -> Result<()> {
        let pool = self.rollback.context.pages.pool;
        while indexes != 0 {
            let position = indexes.trailing_zeros();
            indexes &= indexes - 1;
            let index = &self.rollback.table.secondary[position as usize];
            match self.builder.build(pool, index, position as u8, version, is_kept)? {
                Ok(()) => self.entries.push(self.builder.item(is_kept))?,
                Err(Absent::UnfinishedBlob) if !is_kept => {}
                Err(Absent::UnfinishedBlob) => {
                    return Err(pool.damaged(self.leaf, "a committed row has lost an indexed BLOB").into());
                }
                Err(Absent::Malformed(problem)) => return Err(pool.damaged(self.leaf, problem).into()),
                Err(Absent::UnknownVirtual) => {
                    return Err(Error::unsupported(format_args!(
                        "the undo log lacks a virtual column of index {}",
                        index.name
                    )));
                }
            }
        }
        Ok(())
    }
}
