//! Instant `ALTER TABLE`, which changes no row, and of which the `SYS_*` tables know nothing.
//!
//! The root of the clustered index says how many fields there were before the first such change. A hidden
//! first record, the *metadata record*, has the values that older records take for the later fields:
//!
//! ```text
//! columns added            | key | * | core fields | a default for each added field |
//! also dropped or moved    | key | * | reference to the field map | core fields | defaults |
//! ```
//!
//! Both have the minimum flag, and the second has the delete mark as well. Only the defaults mean anything.

use recover_btree::{DELETE_MARK, Error, RecordLayout, Result, Row, Tree, Value, read_blob};
use recover_format::page::IndexPage;
use recover_format::{SpaceId, ensure};

use crate::column::Column;
use crate::field_map::{FieldCode, find_field_map, read_field_map};
use crate::{Dictionary, TableRow};

const LONGEST_DEFAULT: usize = 16 << 20;

/// Tells `layout` how many fields predate instant changes, and returns that. `None` if `root` knows of none.
pub(super) fn set_core_fields(layout: &mut RecordLayout, root: &[u8]) -> Option<usize> {
    let core = IndexPage(root).core_field_count()?;
    layout.set_core_fields(core);
    layout.core_null_bytes = IndexPage(root).core_null_bytes().unwrap_or(layout.core_null_bytes);
    Some(core)
}

impl Dictionary<'_> {
    /// Changes the layout of `tree`, and the column of each field, to what the records really have.
    /// Returns the metadata record.
    pub(super) fn apply_instant_changes(
        &self,
        row: &TableRow,
        columns: &[Column],
        tree: &mut Tree,
        field_columns: &mut Vec<Option<usize>>,
    ) -> Result<Option<Row>> {
        let source = self.source;
        let root = source.page(tree.root)?;
        let Some(core) = set_core_fields(&mut tree.layout, &root) else { return Ok(None) };
        let leaf = tree.leftmost_leaf(source)?;
        let first_user_field = tree.layout.first_user_field();
        if let Some(reference) = source.inspect(leaf, |page| find_field_map(tree, page))? {
            let map = read_field_map(source, row.space, Value::External(&reference))?;
            let map = map.ok_or_else(|| {
                Error::unsupported("the field map of an instant ALTER TABLE is half written")
            })?;
            self.follow_field_map(row, columns, &map, &mut tree.layout)?;
            field_columns.truncate(first_user_field);
            for code in map {
                if code.column().is_none() {
                    tree.layout.dropped.push(field_columns.len());
                }
                field_columns.push(code.column());
            }
            set_core_fields(&mut tree.layout, &root);
        }
        let stored = columns.iter().filter(|column| !column.is_virtual()).count();
        if !(first_user_field..=tree.layout.fields.len()).contains(&core)
            || field_columns.iter().flatten().count() != stored
        {
            return Err(self.inconsistent(row, "its columns are not those of its records"));
        }
        self.read_metadata(row, tree)
    }

    /// Replaces the fields after `DB_ROLL_PTR` with those of `map`.
    pub(super) fn follow_field_map(
        &self,
        row: &TableRow,
        columns: &[Column],
        map: &[FieldCode],
        layout: &mut RecordLayout,
    ) -> Result<()> {
        layout.fields.truncate(layout.first_user_field());
        for code in map {
            let Some(field) = code.field(row.format, columns)? else {
                return Err(self.inconsistent(row, "its field map names a column that it lacks"));
            };
            layout.fields.push(field);
        }
        Ok(())
    }

    /// Reads the metadata record, and gives `tree` its defaults.
    fn read_metadata(&self, row: &TableRow, tree: &mut Tree) -> Result<Option<Row>> {
        let source = self.source;
        let layout = &tree.layout;
        let leaf = tree.first_leaf(source, &[])?;
        if !leaf.starts_with_minimum(layout) {
            let is_unchanged = layout.core_fields == layout.fields.len();
            return if is_unchanged {
                Ok(None)
            } else {
                Err(self.inconsistent(row, "its metadata record is missing"))
            };
        }
        let mut metadata = Row::default();
        // The reference to a field map is a field of the record, but not of the index.
        let extra = usize::from(layout.info_bits(leaf.record(0)) & DELETE_MARK != 0);
        let loaded = metadata.load(layout, leaf.record(0));
        let loaded = loaded.and_then(|()| {
            ensure(metadata.field_count() == layout.fields.len() + extra, "its metadata record lacks fields")
        });
        loaded.map_err(|problem| source.damage(leaf.id, &problem))?;
        let mut defaults = Vec::new();
        for position in layout.core_fields + extra..metadata.field_count() {
            defaults.push(match metadata.get(position) {
                Value::Null => None,
                Value::Inline(bytes) => Some(bytes.to_vec()),
                external => Some(self.read_long_default(row.space, external)?),
            });
        }
        tree.layout.defaults = defaults;
        Ok(Some(metadata))
    }

    fn read_long_default(&self, space: SpaceId, value: Value<'_>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        read_blob(self.source, space, value, |part| {
            bytes.extend_from_slice(part);
            bytes.len() <= LONGEST_DEFAULT
        })?;
        if bytes.len() > LONGEST_DEFAULT {
            return Err(Error::unsupported("an instantly added column has a default of over 16 MiB"));
        }
        Ok(bytes)
    }
}
