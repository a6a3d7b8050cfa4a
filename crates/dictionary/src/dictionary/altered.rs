//! Reading a metadata record that an unfinished instant `ALTER TABLE` has changed.
//!
//! Such an `ALTER` only appends fields. So the record has those of the committed definition, then some
//! of the uncommitted columns. The new field map says which, but it may be half written or half freed.

use recover_btree::{Error, FieldType, MINIMUM_RECORD, Result, Row, Tree, Value};
use recover_format::page::compact::AddedFields;
use recover_format::page::redundant::FieldEnds;
use recover_format::page::{IndexPage, RecordFormat};
use recover_format::{Malformed, PageId, TableId};

use super::instant::set_core_fields;
use crate::column::Column;
use crate::field_map::{FieldCode, find_field_map, read_field_map};
use crate::{Dictionary, TableRow};

/// How many choices of added columns are tried.
const MOST_CHOICES: usize = 4096;

/// A table's stored columns as an unfinished `ALTER TABLE` has defined them.
pub struct AlteredColumns(Vec<Column>);

/// The first record of a table, with the tree that can parse it.
pub struct AlteredMetadata {
    /// The clustered index, with the fields that the `ALTER` has added.
    pub tree: Tree,
    /// The metadata record as the `ALTER` has left it.
    pub row: Row,
    /// How many fields the index had before, a reference to a field map not counted.
    pub committed_fields: usize,
}

impl Dictionary<'_> {
    /// The columns that the table has now. To be called before the dictionary is rolled back.
    pub fn altered_columns(&self, table: TableId) -> Result<AlteredColumns> {
        Ok(AlteredColumns(self.columns(table)?.into_iter().filter(|column| !column.is_virtual()).collect()))
    }

    /// Reads the metadata record, after the dictionary has been rolled back. `tree` is the
    /// [natural](Self::natural_tree) one, and `old_map` the reference to the committed field map, if there is
    /// one. `None` if there is no metadata record.
    pub fn altered_metadata(
        &self,
        table: &TableRow,
        mut tree: Tree,
        old_map: Option<Value<'_>>,
        altered: &AlteredColumns,
    ) -> Result<Option<AlteredMetadata>> {
        let source = self.source;
        let committed = self.columns(table.id)?;
        if let Some(reference) = old_map {
            let map = read_field_map(source, table.space, reference)?;
            let map = map.ok_or_else(|| self.inconsistent(table, "its committed field map is gone"))?;
            self.follow_field_map(table, &committed, &map, &mut tree.layout)?;
        }
        if set_core_fields(&mut tree.layout, &source.page(tree.root)?).is_none() {
            return Ok(None);
        }
        let leaf = tree.leftmost_leaf(source)?;
        let committed_fields = tree.layout.fields.len();
        let Some(count) = source.inspect(leaf, |page| count_fields(&tree, page))? else { return Ok(None) };
        let added = count.checked_sub(committed_fields);
        let added = added.ok_or_else(|| source.damage(leaf, &"its metadata record lacks fields"))?;

        // Which choice is right does not matter, if all that fit agree on what rollback needs.
        let mut found: Option<AlteredMetadata> = None;
        for choice in self.added_fields(table, &tree, added, &committed, altered)? {
            let mut tree = tree.clone();
            tree.layout.fields.extend(choice);
            let Some(row) = self.parse_exactly(&tree) else { continue };
            let first = found.get_or_insert(AlteredMetadata { tree, row: row.clone(), committed_fields });
            let old_fields = 0..row.field_count().saturating_sub(added);
            let is_same = old_fields.into_iter().all(|position| first.row.get(position) == row.get(position));
            if !is_same || !first.row.references().eq(row.references()) {
                return Err(undecided());
            }
        }
        found.map(Some).ok_or_else(undecided)
    }

    /// The table's root, if that is marked as instantly altered although no metadata record follows.
    pub fn root_marked_in_vain(&self, table: &TableRow) -> Result<Option<PageId>> {
        let Some(mut tree) = self.natural_tree(table)? else { return Ok(None) };
        if set_core_fields(&mut tree.layout, &self.source.page(tree.root)?).is_none() {
            return Ok(None);
        }
        let count =
            self.source.inspect(tree.leftmost_leaf(self.source)?, |page| count_fields(&tree, page))?;
        Ok(if count.is_none() { Some(tree.root) } else { None })
    }

    /// The lists of `count` fields that may have been appended to those of `tree`.
    fn added_fields(
        &self,
        table: &TableRow,
        tree: &Tree,
        count: usize,
        committed: &[Column],
        AlteredColumns(altered): &AlteredColumns,
    ) -> Result<Vec<Vec<FieldType>>> {
        // A REDUNDANT record can be parsed without the types.
        if count == 0 || table.format == RecordFormat::Redundant {
            return Ok(vec![vec![FieldType::fixed(0); count]]);
        }
        let source = self.source;
        let layout = &tree.layout;
        let reference = find_field_map(tree, &source.page(tree.leftmost_leaf(source)?)?);
        let map = match reference {
            Ok(Some(reference)) => read_field_map(source, table.space, Value::External(&reference))?,
            // Without a map, the new columns are the last ones.
            Ok(None) => Some((0..altered.len()).map(FieldCode::of_column).collect()),
            Err(_) => None,
        };
        if let Some(map) = map
            && count <= map.len()
        {
            let fields = map[map.len() - count..].iter().map(|code| code.field(layout.format, altered));
            return Ok(fields.collect::<Result<Option<Vec<_>>>>()?.into_iter().collect());
        }
        // A renamed column looks new too, and one that was dropped and added again does not.
        let mut suspects: Vec<_> = altered.iter().filter(|column| !committed.contains(column)).collect();
        if choices(count, altered.len()).is_some() {
            suspects = altered.iter().collect();
        }
        let fields = suspects.iter().map(|column| column.field(layout.format)).collect::<Result<Vec<_>>>()?;
        let choices = choices(count, fields.len()).unwrap_or_default();
        Ok(choices.iter().map(|choice| choice.iter().map(|position| fields[*position]).collect()).collect())
    }

    /// The first record, if under this layout the records take just the room that their page says.
    pub(super) fn parse_exactly(&self, tree: &Tree) -> Option<Row> {
        let leaf = tree.first_leaf(self.source, &[]).ok()?;
        let page = IndexPage(leaf.page());
        let taken: usize = leaf.records().map(|record| record.bytes.len()).sum();
        let end = tree.layout.format.heap_start() + taken + usize::from(page.garbage());
        let mut row = Row::default();
        row.load(&tree.layout, leaf.records().next()?).ok()?;
        if end == usize::from(page.heap_top()) { Some(row) } else { None }
    }
}

fn undecided() -> Error {
    Error::unsupported("it is not clear which columns an unfinished instant ALTER TABLE has added")
}

/// How many fields of the index the first record of `leaf` has, if it is a metadata record.
fn count_fields(tree: &Tree, leaf: &[u8]) -> Result<Option<usize>, Malformed> {
    let format = tree.layout.format;
    let origin = format.next(leaf, format.infimum())?;
    let info_bits = format.info_bits(leaf, origin)?;
    if origin == format.supremum() || info_bits & MINIMUM_RECORD == 0 {
        return Ok(None);
    }
    let stored = match format {
        RecordFormat::Redundant => FieldEnds::read(leaf, origin)?.count,
        RecordFormat::Compact => tree.layout.core_fields + AddedFields::read(leaf, origin)?.count,
    };
    let has_field_map = info_bits != MINIMUM_RECORD;
    Ok(Some(stored.saturating_sub(has_field_map.into())))
}

/// Every ascending list of `count` positions below `end`, unless there are too many.
fn choices(count: usize, end: usize) -> Option<Vec<Vec<usize>>> {
    let mut lists: Vec<Vec<usize>> = vec![Vec::new()];
    for remaining in (0..count).rev() {
        let mut longer = Vec::new();
        for list in &lists {
            let start = list.last().map_or(0, |last| last + 1);
            for next in start..end.saturating_sub(remaining) {
                if longer.len() == MOST_CHOICES {
                    return None;
                }
                longer.push([&list[..], &[next]].concat());
            }
        }
        lists = longer;
    }
    Some(lists)
}
