//! Reading a metadata record that an unfinished instant `ALTER TABLE` has changed.
//!
//! Such an `ALTER` only appends fields. So the record has those of the committed definition, then some
//! of the uncommitted columns. The new field map says which, but it may be half written or half freed.

use recover_btree::{Error, FieldType, MINIMUM_RECORD, Result, Row, Tree, Value};
use recover_format::page::{IndexPage, RecordFormat};
use recover_format::{Malformed, TableId, read};

use crate::column::Column;
use crate::instant::{find_field_map, mapped_field, read_field_map, set_core_fields};
use crate::{Dictionary, TableRow};

/// How many choices of added columns are tried.
const MOST_CHOICES: usize = 4096;

/// A table's stored columns as an unfinished `ALTER TABLE` has defined them.
pub struct AlteredColumns(Vec<Column>);

/// The first record of a table, with the tree that can parse it.
pub struct AlteredMetadata {
    pub tree: Tree,
    pub row: Row,
    /// How many fields the index had before, a reference to a field map not counted.
    pub committed_fields: usize,
}

impl Dictionary<'_> {
    /// To be called before the dictionary is rolled back.
    pub fn altered_columns(&self, table: TableId) -> Result<AlteredColumns> {
        Ok(AlteredColumns(self.columns(table)?.into_iter().filter(|column| !column.is_virtual()).collect()))
    }

    /// To be called after that. `tree` is the [natural](Self::natural_tree) one, and `old_map` the
    /// reference to the committed field map, if there is one. `None` if there is no metadata record.
    pub fn altered_metadata(
        &self,
        table: &TableRow,
        mut tree: Tree,
        old_map: Option<Value<'_>>,
        altered: &AlteredColumns,
    ) -> Result<Option<AlteredMetadata>> {
        let (source, committed) = (self.source, self.columns(table.id)?);
        if let Some(reference) = old_map {
            let map = read_field_map(source, table.space, reference)?;
            let map = map.ok_or_else(|| self.inconsistent(table, "its committed field map is gone"))?;
            tree.layout.fields.truncate(tree.layout.first_user_field());
            for code in map {
                let field = mapped_field(code, table.format, &committed)?;
                let lacking = || self.inconsistent(table, "its field map names a column that it lacks");
                tree.layout.fields.push(field.ok_or_else(lacking)?);
            }
        }
        if set_core_fields(&mut tree.layout, &source.page(tree.root)?).is_none() {
            return Ok(None);
        }
        let (leaf, committed_fields) = (tree.leftmost_leaf(source)?, tree.layout.fields.len());
        let Some(count) = source.inspect(leaf, |page| count_fields(&tree, page))? else { return Ok(None) };
        let added = count.checked_sub(committed_fields);
        let added = added.ok_or_else(|| source.damage(leaf, &"its metadata record lacks fields"))?;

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
        let (source, layout) = (self.source, &tree.layout);
        let reference = find_field_map(tree, &source.page(tree.leftmost_leaf(source)?)?);
        let map = match reference {
            Ok(Some(reference)) => read_field_map(source, table.space, Value::External(&reference))?,
            // Without a map, the new columns are the last ones.
            Ok(None) => Some((0..altered.len() as u16).collect()),
            Err(_) => None,
        };
        if let Some(codes) = map.as_ref().and_then(|map| map.get(map.len().checked_sub(count)?..)) {
            let fields = codes.iter().map(|code| mapped_field(*code, layout.format, altered));
            return Ok(fields.collect::<Result<Option<Vec<_>>>>()?.into_iter().collect());
        }
        // A renamed column looks new too, and one that was dropped and added again does not.
        let mut suspects: Vec<_> = altered.iter().filter(|column| !committed.contains(column)).collect();
        if choices(count, altered.len()).is_some() {
            suspects = altered.iter().collect();
        }
        let fields =
            suspects.iter().map(|column| column.field(layout.format, 0)).collect::<Result<Vec<_>>>()?;
        let choices = choices(count, fields.len()).unwrap_or_default();
        Ok(choices.iter().map(|choice| choice.iter().map(|position| fields[*position]).collect()).collect())
    }

    /// The first record, if under this layout the records take just the room that their page says.
    fn parse_exactly(&self, tree: &Tree) -> Option<Row> {
        let leaf = tree.first_leaf(self.source, &[]).ok()?;
        let page = IndexPage(leaf.page());
        let taken: usize = leaf.records().map(|record| record.bytes.len()).sum();
        let end = tree.layout.format.heap_start() + taken + usize::from(page.garbage());
        let mut row = Row::default();
        row.load(&tree.layout, leaf.records().next()?).ok()?;
        (end == usize::from(page.heap_top())).then_some(row)
    }
}

fn undecided() -> Error {
    Error::unsupported("it is not clear which columns an unfinished instant ALTER TABLE has added")
}

/// How many fields of the index the first record of `leaf` has, if it is a metadata record.
fn count_fields(tree: &Tree, leaf: &[u8]) -> Result<Option<usize>, Malformed> {
    let format = tree.layout.format;
    let origin = format.next(leaf, format.infimum())?;
    let byte = |distance| read::<u8>(leaf, origin.wrapping_sub(distance)).map(usize::from);
    let info_bits = byte(format.header_size())? as u8 & 0xF0;
    if origin == format.supremum() || info_bits & MINIMUM_RECORD == 0 {
        return Ok(None);
    }
    let stored = match format {
        RecordFormat::Redundant => (byte(4)? << 8 | byte(3)?) >> 1 & 0x3FF,
        RecordFormat::Compact => {
            let high = if byte(6)? < 0x80 { 0 } else { byte(7)? << 7 };
            tree.layout.core_fields + 1 + (byte(6)? & 0x7F | high)
        }
    };
    Ok(Some(stored.saturating_sub((info_bits != MINIMUM_RECORD).into())))
}

/// Every ascending list of `count` positions below `end`, unless there are too many.
fn choices(count: usize, end: usize) -> Option<Vec<Vec<usize>>> {
    let mut lists = vec![Vec::new()];
    for remaining in (0..count).rev() {
        let extend = |list: &Vec<usize>| {
            let (list, start) = (list.clone(), list.last().map_or(0, |last| last + 1));
            (start..end.saturating_sub(remaining)).map(move |next| [&list[..], &[next]].concat())
        };
        lists = lists.iter().flat_map(extend).take(MOST_CHOICES + 1).collect();
        if lists.len() > MOST_CHOICES {
            return None;
        }
    }
    Some(lists)
}
