//! Instant `ALTER TABLE`, which the `SYS_*` tables know nothing of. The clustered index's root and its
//! hidden first record say which fields were added, dropped or moved.

use recover_btree::{
    BlobReference, DELETE_MARK, Error, FieldType, MINIMUM_RECORD, Order, PageSource, RecordLayout, Result,
    Row, Tree, Value, read_blob,
};
use recover_format::page::{BODY, IndexPage, RecordFormat};
use recover_format::{Malformed, SpaceId, Stored, ensure, read};

use crate::column::Column;
use crate::{Dictionary, TableRow};

const DROPPED: u16 = 0x8000;
const DROPPED_NOT_NULL: u16 = 0x4000;
const NUMBER: u16 = 0x3FF;
const LONGEST_KEY: usize = 3072;
const LONGEST_DEFAULT: usize = 16 << 20;

/// Reads the field map that `reference` leads to: one code for each field after `DB_ROLL_PTR`.
pub(crate) fn read_field_map(
    source: &dyn PageSource,
    space: SpaceId,
    reference: Value<'_>,
) -> Result<Option<Vec<u16>>> {
    let mut bytes = Vec::new();
    read_blob(source, space, reference, |part| {
        bytes.extend_from_slice(part);
        bytes.len() <= 4 + 2 * usize::from(NUMBER)
    })?;
    let codes = bytes
        .split_first_chunk()
        .filter(|(count, codes)| u32::from_be_bytes(**count) as usize * 2 == codes.len());
    Ok(codes.map(|(_, codes)| codes.chunks_exact(2).map(u16::load).collect()))
}

/// The reference to the field map in the first record of `leaf`, if it has one.
///
/// The record cannot be parsed without the map. But the reference follows the key, which is all blanks
/// there, and it is recognisable.
pub(crate) fn find_field_map(
    tree: &Tree,
    leaf: &[u8],
) -> Result<Option<[u8; BlobReference::SIZE]>, Malformed> {
    let format = tree.layout.format;
    let origin = format.next(leaf, format.infimum())?;
    let info_bits: u8 = read(leaf, origin.wrapping_sub(format.header_size()))?;
    if origin == format.supremum() || info_bits & 0xF0 != MINIMUM_RECORD | DELETE_MARK {
        return Ok(None);
    }
    let fixed: usize = tree.layout.fields[..tree.layout.first_user_field()]
        .iter()
        .map(|field| usize::from(field.fixed_length))
        .sum();
    let candidates = leaf.get(origin + fixed..).unwrap_or_default().array_windows().take(LONGEST_KEY);
    let mut candidates = candidates.filter(|bytes: &&[u8; BlobReference::SIZE]| {
        SpaceId::load(&bytes[..4]) == tree.root.space && u32::load(&bytes[8..12]) == BODY as u32
    });
    candidates.next().map(|bytes| Some(*bytes)).ok_or(Malformed("its metadata record leads to no field map"))
}

/// The field that a code of the field map stands for. `None` if it names none of the stored `columns`.
pub(crate) fn mapped_field(code: u16, format: RecordFormat, columns: &[Column]) -> Result<Option<FieldType>> {
    if code & DROPPED == 0 {
        let column = columns.get(usize::from(code & NUMBER)).filter(|column| !column.is_virtual());
        return column.map(|column| column.field(format, 0)).transpose();
    }
    Ok(Some(FieldType {
        is_nullable: code & DROPPED_NOT_NULL == 0,
        is_long: code & NUMBER == 1,
        order: Order::Opaque,
        ..FieldType::fixed((code & NUMBER).saturating_sub(1))
    }))
}

/// Tells `layout` how many fields predate instant changes, and returns that. `None` if `root` knows of none.
pub(crate) fn set_core_fields(layout: &mut RecordLayout, root: &[u8]) -> Option<usize> {
    let core = IndexPage(root).core_field_count()?;
    layout.set_core_fields(core);
    layout.core_null_bytes = IndexPage(root).core_null_bytes().unwrap_or(layout.core_null_bytes);
    Some(core)
}

impl Dictionary<'_> {
    /// Changes the layout of `tree`, and the column of each field, to what the records really have.
    /// Returns the metadata record.
    pub(crate) fn apply_instant_changes(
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
            tree.layout.fields.truncate(first_user_field);
            field_columns.truncate(first_user_field);
            for code in map {
                let position = (code & DROPPED == 0).then_some(usize::from(code & NUMBER));
                let field = mapped_field(code, row.format, columns)?;
                let field = field
                    .ok_or_else(|| self.inconsistent(row, "its field map names a column that it lacks"))?;
                tree.layout.dropped.extend(position.is_none().then_some(field_columns.len()));
                tree.layout.fields.push(field);
                field_columns.push(position);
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

    fn read_metadata(&self, row: &TableRow, tree: &mut Tree) -> Result<Option<Row>> {
        let (source, layout) = (self.source, &tree.layout);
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
                external => {
                    let mut bytes = Vec::new();
                    read_blob(source, row.space, external, |part| {
                        bytes.extend_from_slice(part);
                        bytes.len() <= LONGEST_DEFAULT
                    })?;
                    if bytes.len() > LONGEST_DEFAULT {
                        return Err(Error::unsupported(
                            "an instantly added column has a default of over 16 MiB",
                        ));
                    }
                    Some(bytes)
                }
            });
        }
        tree.layout.defaults = defaults;
        Ok(Some(metadata))
    }
}
