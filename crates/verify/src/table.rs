//! One table: its trees, its rows and their agreement with its secondary indexes.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;
use recover_btree::{MINIMUM_RECORD, Node, Result, Tree, TreeKind};
use recover_dictionary::{Dictionary, Index, Table, TableRow};
use recover_format::page::IndexPage;
use recover_format::{SpaceId, TableId};
use recover_schema::decode_name;
use recover_trx::audit::RowEntries;
use tracing::Span;

use crate::blob::{Blobs, Holder};
use crate::catalog::Catalog;
use crate::checker::Checker;
use crate::entries::{Comparison, Outcome, Tally};
use crate::findings::Owner;
use crate::tree::Walk;

/// A transaction that loads a new table writes no undo log, from which the counter would learn its id. So an id on
/// a page may be ahead of the counter, but not by more than this.
const UNLOGGED_IDS: u64 = 1 << 20;

/// What the check of the undo logs needs to know of a table whose rows have been walked.
pub(crate) struct WalkedTable<'a> {
    pub owner: Owner,
    pub key_fields: usize,
    pub blobs: Blobs<'a>,
}

pub(crate) type WalkedTables<'a> = BTreeMap<TableId, WalkedTable<'a>>;

/// `buffered` are the tablespaces for which the change buffer has entries.
pub(crate) fn check_tables<'a>(
    checker: &'a Checker<'_>,
    catalog: &Catalog<'_>,
    buffered: &BTreeSet<SpaceId>,
) -> WalkedTables<'a> {
    let Some(dictionary) = &catalog.dictionary else { return BTreeMap::new() };
    // The thread that gets a table is in no span, or in that of another table for whose parts it waits.
    let parent = Span::current();
    let check = |table: &Table| {
        let span = tracing::debug_span!(parent: &parent, "table", name = %decode_name(&table.name));
        let walked = span.in_scope(|| check_table(checker, table, buffered))?;
        Some((table.id, walked))
    };
    let described =
        catalog.tables.par_iter().filter_map(|row| check(&load(checker, catalog, dictionary, row)?));
    dictionary.system_tables().into_par_iter().filter_map(check).chain(described).collect()
}

fn load(
    checker: &Checker<'_>,
    catalog: &Catalog<'_>,
    dictionary: &Dictionary<'_>,
    row: &TableRow,
) -> Option<Table> {
    let name = row.display_name();
    if let Some(reason) = catalog.unsettled.get(&row.id) {
        checker.findings.note(format_args!("table {name}: its trees are not checked, because {reason}"));
        return None;
    }
    let owner = Owner::table(&name);
    for index in checker.findings.accept(&owner, dictionary.indexes(row.id))? {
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
        checker
            .findings
            .fault(&Owner::index(&name, &index.display_name()), format_args!("{problem}. {remedy}"));
    }
    let table = checker.findings.accept(&owner, dictionary.load(row))?;
    if table.is_none() {
        checker.findings.fault(&owner, "it has no clustered index, or the log has deleted its file");
    }
    table
}

fn start_walk<'a>(checker: &'a Checker<'_>, table: &Table, index: &str, tree: &'a Tree) -> Option<Walk<'a>> {
    let owner = Owner::index(&table.name, index);
    if !tree.layout.is_ordered() {
        let note = "the order of its keys is not checked, because it is not known here";
        checker.findings.note(format_args!("{}: {note}", table.describe(tree)));
    }
    checker.findings.accept(&owner, Walk::new(checker, tree, owner.clone()))
}

fn check_table<'a>(
    checker: &'a Checker<'_>,
    table: &Table,
    buffered: &BTreeSet<SpaceId>,
) -> Option<WalkedTable<'a>> {
    let layout = &table.clustered.layout;
    let active = checker.transactions.active_in(table.id);
    let comparisons: Vec<_> =
        table.secondary.iter().map(|index| Comparison::new(index, layout, active)).collect();
    let walk = start_walk(checker, table, "PRIMARY", &table.clustered)?;
    let ownership = checker.spaces.get(&table.clustered.root.space)?;
    let blobs = Blobs { pool: checker.pool, ownership, segment: walk.leaf_segment };
    let has_all_rows = walk.run(&|leaf| check_rows(checker, &walk, blobs, leaf, &comparisons));
    let span = Span::current();
    table.secondary.par_iter().zip(&comparisons).for_each(|(index, comparison)| {
        let _entered = span.enter();
        let Some(walk) = start_walk(checker, table, &index.name, &index.tree) else { return };
        let has_all_entries = walk.run(&|leaf| {
            walk.accept(check_max_trx_id(checker, &walk, leaf));
            comparison.add_entries(leaf).map_err(|problem| ownership.damaged(leaf.id.number, problem))
        });
        let obstacle = if !has_all_rows || !has_all_entries {
            "a tree is damaged"
        } else if buffered.contains(&table.clustered.root.space) {
            "the change buffer has entries for its tablespace"
        } else {
            return compare(checker, &walk, table, index, comparison);
        };
        let name = table.describe(&index.tree);
        checker.findings.note(format_args!("{name}: it is not compared with the rows, because {obstacle}"));
    });
    Some(WalkedTable { owner: walk.owner, key_fields: layout.key_fields, blobs })
}

fn check_rows(
    checker: &Checker<'_>,
    walk: &Walk<'_>,
    blobs: Blobs<'_>,
    leaf: &Node,
    comparisons: &[Comparison<'_>],
) -> Result<()> {
    let layout = &walk.tree.layout;
    let number = leaf.id.number;
    let mut entries = RowEntries::default();
    let mut tallies: Vec<_> = comparisons.iter().map(|_| Tally::default()).collect();
    for record in leaf.records() {
        let row = entries.row();
        row.load(layout, record).map_err(|problem| walk.ownership.damaged(number, problem))?;
        let is_known = row.trx_id() <= checker.transactions.highest_id;
        walk.accept(walk.ownership.require(
            is_known,
            number,
            "a row's DB_TRX_ID is above the transaction counter",
        ));
        let holder = if checker.transactions.is_active(row.trx_id()) {
            Holder::ActiveRow
        } else if row.is_delete_marked() {
            Holder::History
        } else {
            Holder::LiveRow
        };
        for position in 0..row.field_count() {
            blobs.check(leaf.id, row.get(position), holder)?;
        }
        if row.info_bits & MINIMUM_RECORD == 0 {
            for (comparison, tally) in comparisons.iter().zip(&mut tallies) {
                comparison.tally_row(checker.pool, &mut entries, holder, tally)?;
            }
        }
    }
    for (comparison, tally) in comparisons.iter().zip(&tallies) {
        comparison.add_rows(tally);
    }
    Ok(())
}

fn check_max_trx_id(checker: &Checker<'_>, walk: &Walk<'_>, leaf: &Node) -> Result<()> {
    let id = IndexPage(leaf.page()).max_trx_id();
    let number = leaf.id.number;
    let is_set = id != 0 || leaf.is_empty() || walk.tree.kind == TreeKind::Spatial;
    walk.ownership.require(is_set, number, "its PAGE_MAX_TRX_ID is 0")?;
    let is_known = id <= checker.transactions.highest_id.0.saturating_add(UNLOGGED_IDS);
    walk.ownership.require(is_known, number, "its PAGE_MAX_TRX_ID is above the transaction counter")
}

fn compare(
    checker: &Checker<'_>,
    walk: &Walk<'_>,
    table: &Table,
    index: &Index,
    comparison: &Comparison<'_>,
) {
    let name = table.describe(&index.tree);
    if comparison.has_virtual_columns() {
        checker.findings.note(format_args!("{name}: the values of its virtual columns are not checked"));
    }
    match comparison.outcome() {
        Outcome::Equal => {}
        Outcome::Lagging(parts) => checker.findings.note(format_args!(
            "{name}: {parts} of its 1,024 parts are not compared, because they lag behind an active transaction"
        )),
        Outcome::Different { rows, entries } => {
            let problem = format_args!("its {entries} unmarked entries are not those of the table's {rows} rows");
            checker.findings.report(&walk.owner, walk.ownership.damaged(index.tree.root.number, problem));
        }
    }
}
