//! Taking back the rows on a leaf of the clustered index, and noting what that means for the table's other
//! indexes and its BLOBs.
//!
//! | The undo record | The row | Secondary entries | BLOBs |
//! |---|---|---|---|
//! | insert | goes | all go | its own are freed |
//! | update | gets its old values | of changed keys, the new go and the old are kept | the new are freed |
//! | delete | loses its mark | all are kept, which unmarks them | it owns them again |
//! | insert over a deleted row | is marked again, and so goes | all go | the same, and then the old |
//!
//! A row may pass through many versions. The entries of each are noted to go, and those of the last to be kept.
//! Where both are noted of one entry, keeping wins.

use parking_lot::Mutex;
use recover_btree::{BlobReference, Error, Node, Record, Result, Rewriter, Row};
use recover_dictionary::{SYS_INDEXES, Table};
use recover_format::{Malformed, PageId, TrxId};
use recover_sort::{Item, Sorter, Writer};

use crate::chain::UndoReader;
use crate::context::Context;
use crate::dependencies::{Dependencies, IndexSet};
use crate::entries::{Absent, EntryBuilder, Fate, is_self_contained};
use crate::record::{Kind, Step};
use crate::version::Version;

/// Sees each version of a row that is undone, with the kind of change that made it.
pub(crate) type Observer<'a> = &'a (dyn Fn(&Row, Kind) + Sync);

/// What all threads share while they edit the leaves of one table.
pub(crate) struct LeafEditor<'a> {
    context: &'a Context<'a>,
    table: &'a Table,
    dependencies: Dependencies<'a>,
    observer: Option<Observer<'a>>,
    /// Entries to keep and to remove, tagged with the position of their index.
    entries: &'a Sorter<'a>,
    /// The first pages of chains to free. That waits, because entries may need their prefixes.
    blobs: &'a Sorter<'a>,
    /// One for each thread.
    buffers: Vec<Mutex<Buffers<'a>>>,
}

/// What a thread keeps from one leaf to the next. Aligned so that two threads never write one cache line.
#[repr(align(128))]
struct Buffers<'a> {
    undo: UndoReader<'a>,
    builder: EntryBuilder,
    version: Version,
}

impl<'a> LeafEditor<'a> {
    pub(crate) fn new(
        context: &'a Context<'a>,
        table: &'a Table,
        dependencies: Dependencies<'a>,
        observer: Option<Observer<'a>>,
        entries: &'a Sorter<'a>,
        blobs: &'a Sorter<'a>,
    ) -> Self {
        let buffers = (0..rayon::current_num_threads()).map(|_| {
            let undo = UndoReader::new(context.pages.pool, context.system);
            Mutex::new(Buffers { undo, builder: EntryBuilder::new(table), version: Version::default() })
        });
        Self { context, table, dependencies, observer, entries, blobs, buffers: buffers.collect() }
    }

    pub(crate) fn edit_leaf(&self, leaf: &mut Node) -> Result<()> {
        let mut buffers =
            self.buffers[rayon::current_thread_index().unwrap_or(0) % self.buffers.len()].lock();
        let Buffers { undo, builder, version } = &mut *buffers;
        let sink = Sink {
            editor: self,
            leaf: leaf.id,
            builder,
            entries: self.entries.writer(),
            blobs: self.blobs.writer(),
        };
        let mut worker =
            Worker { editor: self, leaf: leaf.id, undo, sink, version, replaced: Vec::new(), steps: 0 };
        leaf.rewrite(|record, rewriter| match record {
            Some(record) => worker.edit_record(record, rewriter),
            None => Ok(()),
        })?;
        (self.context.progress)(worker.steps);
        Ok(())
    }
}

/// The state of one thread on one leaf.
struct Worker<'w, 'a> {
    editor: &'w LeafEditor<'a>,
    leaf: PageId,
    undo: &'w mut UndoReader<'a>,
    sink: Sink<'w, 'a>,
    /// The row at hand, as far as it has been taken back.
    version: &'w mut Version,
    /// The BLOBs that the last step has taken from it.
    replaced: Vec<BlobReference>,
    /// How many undo records have been followed.
    steps: u64,
}

/// What was there before a transaction first changed a row.
enum Before {
    Nothing,
    /// The version at hand, whose entries in these indexes have been changed since.
    Row {
        touched: IndexSet,
    },
}

impl Worker<'_, '_> {
    /// A record that is neither kept nor replaced is left out of the new leaf.
    fn edit_record(&mut self, record: Record<'_>, rewriter: &mut Rewriter<'_>) -> Result<()> {
        let LeafEditor { context, table, .. } = self.editor;
        let layout = &table.clustered.layout;
        let leaf = self.leaf;
        let damaged = |problem| context.pages.pool.damaged(leaf, problem);
        let trx_id = layout.trx_id(record).map_err(damaged)?;
        if !context.is_doomed(trx_id) {
            rewriter.keep();
            return Ok(());
        }
        self.version.row.load(layout, record).map_err(damaged)?;
        self.version.forget_virtuals();
        let Before::Row { touched } = self.unwind(trx_id)? else { return Ok(()) };
        // The deleter's purge may have passed this row by while it was in use, and will not come back.
        // A row of SYS_INDEXES stays, because purging it also drops its tree.
        if self.version.row.is_delete_marked() && table.id != SYS_INDEXES {
            return self.purge();
        }
        self.sink.emit(touched, self.version, Fate::Keep)?;
        Ok(rewriter.replace(|out| self.version.row.encode(layout, out)).map_err(damaged)?)
    }

    /// Undoes all that `trx_id` did to the row. Its lock has kept every other transaction away meanwhile.
    fn unwind(&mut self, trx_id: TrxId) -> Result<Before> {
        let LeafEditor { context, table, dependencies, observer, .. } = self.editor;
        let mut touched = 0;
        let mut newer_number = u64::MAX;
        while self.version.row.trx_id() == trx_id && self.version.row.roll_pointer().has_undo() {
            let (record, page) = self.undo.follow(self.leaf, table.id, self.version.row.roll_pointer())?;
            let damaged = |problem| context.pages.pool.damaged(page, problem);
            // Falling numbers also mean that the chain ends.
            if record.number >= newer_number || record.is_of_metadata() {
                return Err(damaged(Malformed("the undo records of a row are out of order")).into());
            }
            newer_number = record.number;
            self.steps += 1;
            if let Some(observe) = observer {
                observe(&self.version.row, record.kind);
            }

            // The entries that this change made must go.
            let step = Step::new(record, table.clustered.layout.key_fields).map_err(damaged)?;
            if record.may_change_keys || record.kind != Kind::Update {
                let named = dependencies.look_ahead(&step, self.version).map_err(damaged)?;
                let changed = if record.kind == Kind::Update { named } else { dependencies.all };
                // A delete only marked the entries, and those are the ones that the version before needs.
                if record.kind != Kind::DeleteMark {
                    self.sink.emit(changed, self.version, Fate::Remove)?;
                }
                touched |= changed;
            }
            touched |= dependencies.marked_in_passing(&step).map_err(damaged)?;

            match step.old {
                Some(old) => {
                    dependencies.undo(&step, old, self.version, &mut self.replaced).map_err(damaged)?
                }
                None => self.replaced.extend(self.version.row.references()),
            }
            for blob in self.replaced.drain(..) {
                // An inherited chain goes back to the row that had the old primary key.
                if blob.is_owned() && !blob.is_inherited() {
                    self.sink.free(blob)?;
                }
            }
            if step.old.is_none() {
                return Ok(Before::Nothing);
            }
        }
        Ok(Before::Row { touched })
    }

    /// Removes what belongs to a row whose deletion has been committed.
    fn purge(&mut self) -> Result<()> {
        let mut known = 0;
        for (position, index) in self.editor.table.secondary.iter().enumerate() {
            if is_self_contained(index, self.version) {
                known |= 1 << position;
            }
        }
        self.sink.emit(known, self.version, Fate::Remove)?;
        for blob in self.version.row.references().filter(|blob| blob.is_owned()) {
            self.sink.free(blob)?;
        }
        Ok(())
    }
}

/// Where the consequences of a leaf's rows go.
struct Sink<'w, 'a> {
    editor: &'w LeafEditor<'a>,
    leaf: PageId,
    builder: &'w mut EntryBuilder,
    entries: Writer<'w, 'a>,
    blobs: Writer<'w, 'a>,
}

impl Sink<'_, '_> {
    fn free(&mut self, blob: BlobReference) -> Result<()> {
        if let Some(first) = blob.first_page {
            self.blobs.push(Item::key(&first.0.to_be_bytes()))?;
        }
        Ok(())
    }

    /// Notes the `fate` of the entries that `version` has in `indexes`.
    fn emit(&mut self, mut indexes: IndexSet, version: &Version, fate: Fate) -> Result<()> {
        let pool = self.editor.context.pages.pool;
        while indexes != 0 {
            let position = indexes.trailing_zeros();
            indexes &= indexes - 1;
            let index = &self.editor.table.secondary[position as usize];
            match self.builder.build(pool, index, position as u8, version, fate)? {
                Ok(()) => self.entries.push(self.builder.item(fate))?,
                Err(Absent::UnfinishedBlob) if fate == Fate::Remove => {}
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
