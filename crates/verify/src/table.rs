//! One table: its trees, its rows and their agreement with its secondary indexes.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;
use recover_btree::{MINIMUM_RECORD, Node, Result, Tree, TreeKind};
use recover_dictionary::{Dictionary, Index, Table, TableRow};
use recover_format::page::IndexPage;
use recover_format::{SpaceId, TableId};
use recover_trx::audit::RowEntries;

use crate::Checker;
use crate::blob::{Blobs, Holder};
use crate::catalog::Catalog;
use crate::entries::{Comparison, Outcome, Tally};
use crate::findings::Owner;
use crate::tree::Walk;

/// What the check of the undo logs needs to know of a table whose rows have been walked.
pub(crate) struct WalkedTable<'a> {
    pub owner: Owner,
    pub key_fields: usize,
    pub blobs: Blobs<'a>,
}

pub(crate) type WalkedTables<'a> = BTreeMap<TableId, WalkedTable<'a>>;

impl Checker<'_> {
    /// `buffered` are the tablespaces for which the change buffer has entries.
    pub(crate) fn check_tables(
        &self,
        catalog: &Catalog<'_>,
        buffered: &BTreeSet<SpaceId>,
    ) -> WalkedTables<'_> {
        let Some(dictionary) = &catalog.dictionary else { return BTreeMap::new() };
        let check = |table: &Table| {
            Some((table.id, self.check_table(table, buffered.contains(&table.clustered.root.space))?))
        };
        let described =
            catalog.tables.par_iter().filter_map(|row| check(&self.load(catalog, dictionary, row)?));
        dictionary.system_tables().into_par_iter().filter_map(check).chain(described).collect()
    }

    fn load(&self, catalog: &Catalog<'_>, dictionary: &Dictionary<'_>, row: &TableRow) -> Option<Table> {
        let name = row.display_name();
        if let Some(reason) = catalog.unsettled.get(&row.id) {
            self.findings.note(format_args!("table {name}: its trees are not checked, because {reason}"));
            return None;
        }
        let owner = Owner::table(&name);
        for index in self.findings.accept(&owner, dictionary.indexes(row.id))? {
            let problem = if index.is_marked_corrupt() && !index.is_being_built() {
                "the server has marked it corrupt, and refuses to use it"
            } else if index.is_maintained() && !index.is_clustered() && index.root.is_none() {
                "it has no tree"
            } else {
                continue;
            };
            let remedy = if index.is_clustered() {
                "Restore the table from a backup"
            } else {
                "Drop the index, then add it again"
            };
            self.findings
                .fault(&Owner::index(&name, &index.display_name()), format_args!("{problem}. {remedy}"));
        }
        let table = self.findings.accept(&owner, dictionary.load(row))?;
        if table.is_none() {
            self.findings.fault(&owner, "it has no clustered index, or the log has deleted its file");
        }
        table
    }

    fn walk<'a>(&'a self, table: &Table, index: &str, tree: &'a Tree) -> Option<Walk<'a>> {
        let owner = Owner::index(&table.name, index);
        if !tree.layout.is_ordered() {
            let note = "the order of its keys is not checked, because it is not known here";
            self.findings.note(format_args!("{}: {note}", table.describe(tree)));
        }
        self.findings.accept(&owner, Walk::new(self, tree, owner.clone()))
    }

    fn check_table(&self, table: &Table, has_buffered_changes: bool) -> Option<WalkedTable<'_>> {
        let (layout, active) = (&table.clustered.layout, self.transactions.active_in(table.id));
        let comparisons: Vec<_> =
            table.secondary.iter().map(|index| Comparison::new(index, layout, active)).collect();
        let walk = self.walk(table, "PRIMARY", &table.clustered)?;
        let ownership = self.spaces.get(&table.clustered.root.space)?;
        let blobs = Blobs { pool: self.pool, ownership, segment: walk.leaf_segment };
        let has_all_rows = walk.run(&|leaf| self.check_rows(&walk, blobs, leaf, &comparisons));
        table.secondary.par_iter().zip(&comparisons).for_each(|(index, comparison)| {
            let Some(walk) = self.walk(table, &index.name, &index.tree) else { return };
            let has_all_entries = walk.run(&|leaf| {
                walk.accept(self.check_max_trx_id(&walk, leaf));
                comparison.add_entries(leaf).map_err(|problem| ownership.damaged(leaf.id.number, problem))
            });
            let obstacle = match () {
                () if !has_all_rows || !has_all_entries => "a tree is damaged",
                () if has_buffered_changes => "the change buffer has entries for its tablespace",
                () => return self.compare(&walk, table, index, comparison),
            };
            let name = table.describe(&index.tree);
            self.findings.note(format_args!("{name}: it is not compared with the rows, because {obstacle}"));
        });
        Some(WalkedTable { owner: walk.owner, key_fields: layout.key_fields, blobs })
    }

    fn check_rows(
        &self,
        walk: &Walk<'_>,
        blobs: Blobs<'_>,
        leaf: &Node,
        comparisons: &[Comparison<'_>],
    ) -> Result<()> {
        let (layout, number) = (&walk.tree.layout, leaf.id.number);
        let mut entries = RowEntries::default();
        let mut tallies: Vec<_> = comparisons.iter().map(|_| Tally::default()).collect();
        for record in leaf.records() {
            let row = entries.row();
            row.load(layout, record).map_err(|problem| walk.ownership.damaged(number, problem))?;
            let is_known = row.trx_id() <= self.transactions.highest_id;
            walk.accept(walk.ownership.require(
                is_known,
                number,
                "a row's DB_TRX_ID is above the transaction counter",
            ));
            let is_active = self.transactions.is_active(row.trx_id());
            let holder = match () {
                () if is_active => Holder::ActiveRow,
                () if row.is_delete_marked() => Holder::History,
                () => Holder::LiveRow,
            };
            (0..row.field_count())
                .try_for_each(|position| blobs.check(leaf.id, row.get(position), holder))?;
            if row.info_bits & MINIMUM_RECORD == 0 {
                for (comparison, tally) in comparisons.iter().zip(&mut tallies) {
                    comparison.tally_row(self.pool, &mut entries, is_active, tally)?;
                }
            }
        }
        comparisons.iter().zip(&tallies).for_each(|(comparison, tally)| comparison.add_rows(tally));
        Ok(())
    }

    fn check_max_trx_id(&self, walk: &Walk<'_>, leaf: &Node) -> Result<()> {
        let (id, number) = (IndexPage(leaf.page()).max_trx_id(), leaf.id.number);
        let is_set = id != 0 || leaf.is_empty() || walk.tree.kind == TreeKind::Spatial;
        walk.ownership.require(is_set, number, "its PAGE_MAX_TRX_ID is 0")?;
        // A transaction that loads a new table writes no undo log, from which the counter would learn its id.
        let is_known = id <= self.transactions.highest_id.0.saturating_add(1 << 20);
        walk.ownership.require(is_known, number, "its PAGE_MAX_TRX_ID is above the transaction counter")
    }

    fn compare(&self, walk: &Walk<'_>, table: &Table, index: &Index, comparison: &Comparison<'_>) {
        let name = table.describe(&index.tree);
        if comparison.has_virtual_columns() {
            self.findings.note(format_args!("{name}: the values of its virtual columns are not checked"));
        }
        match comparison.outcome() {
            Outcome::Equal => {}
            Outcome::Lagging(parts) => self.findings.note(format_args!(
                "{name}: {parts} of its 1,024 parts are not compared, because they lag behind an active transaction"
            )),
            Outcome::Different { rows, entries } => {
                let problem = format_args!("its {entries} unmarked entries are not those of the table's {rows} rows");
                self.findings.report(&walk.owner, walk.ownership.damaged(index.tree.root.number, problem));
            }
        }
    }
}
