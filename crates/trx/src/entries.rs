//! The entry that a version of a row has in a secondary index.

use recover_btree::{BoundingBox, Error, FieldType, RecordLayout, Result, TreeKind, Value, read_blob};
use recover_buffer_pool::BufferPool;
use recover_dictionary::{Index, Source, Table};
use recover_format::{Malformed, Reader};

use crate::sort::Item;
use crate::version::Version;

/// No index holds more of a column.
const LONGEST_FIELD: usize = 3072;
const LONGEST_GEOMETRY: usize = 64 << 20;

/// Builds entries, keeping its buffers from one to the next.
#[derive(Default)]
pub(crate) struct EntryBuilder {
    /// One for each secondary index. Only [`Self::build`] needs them.
    recipes: Vec<Recipe>,
    /// For each field, its value if that is not simply in the row.
    fetched: Vec<Option<Vec<u8>>>,
    key: Vec<u8>,
    payload: Vec<u8>,
}

/// What all entries of one index have in common.
struct Recipe {
    /// Where the row has each field, if all are whole stored columns.
    positions: Option<Vec<usize>>,
    is_implied_by_key: bool,
}

impl Recipe {
    fn new(index: &Index) -> Self {
        let layout = &index.tree.layout;
        let is_plain = index.tree.kind != TreeKind::Spatial && !layout.may_be_ambiguous();
        let positions = index.fields.iter().map(|field| match field.source {
            Source::Stored(position) if is_plain && field.prefix.is_none() => Some(position),
            _ => None,
        });
        Self { positions: positions.collect(), is_implied_by_key: is_implied_by_key(layout) }
    }
}

/// Why a version has no entry.
pub(crate) enum Absent {
    /// Its BLOB is half written or half freed. The server changes secondary indexes only in between.
    UnfinishedBlob,
    /// The undo log does not give one of its virtual columns.
    UnknownVirtual,
    Malformed(Malformed),
}

/// The record in the payload of an item.
pub(crate) fn payload_record(payload: &[u8]) -> recover_btree::Record<'_> {
    let mut reader = Reader::new(payload);
    let origin = reader.fixed::<u16>().unwrap_or_default().into();
    recover_btree::Record { bytes: reader.rest(), origin }
}

/// Whether an entry's key has all its bytes, so that it needs no payload.
fn is_implied_by_key(layout: &RecordLayout) -> bool {
    layout.key_fields == layout.fields.len() && layout.verbatim_key_length().is_some()
}

/// The payload of an entry that was built without one.
pub(crate) fn implied_payload(layout: &RecordLayout, mut key: &[u8]) -> Result<Vec<u8>, Malformed> {
    let values =
        layout.fields.iter().map(|field| key.split_off(..field.fixed_length.into()).unwrap_or_default());
    let (values, mut payload): (Vec<_>, _) = (values.collect(), Vec::new());
    append_payload(layout, values.len(), |position| Value::Inline(values[position]), &mut payload)
        .map(|()| payload)
}

#[inline]
fn append_payload<'v>(
    layout: &RecordLayout,
    count: usize,
    value: impl Fn(usize) -> Value<'v>,
    payload: &mut Vec<u8>,
) -> Result<(), Malformed> {
    payload.extend_from_slice(&[0, 0]);
    let origin = layout.encode(count, value, 0, payload)?;
    payload[..2].copy_from_slice(&(origin as u16 - 2).to_be_bytes());
    Ok(())
}

#[inline]
fn begin(key: &mut Vec<u8>, payload: &mut Vec<u8>, tag: u8) {
    key.clear();
    key.push(tag);
    payload.clear();
}

impl EntryBuilder {
    pub(crate) fn new(table: &Table) -> Self {
        let recipes = table.secondary.iter().map(Recipe::new).collect();
        Self { recipes, ..Self::default() }
    }

    /// The entry that was built last.
    #[inline]
    pub(crate) fn item(&self, is_kept: bool) -> Item<'_> {
        Item { key: &self.key, is_kept, payload: &self.payload }
    }

    /// Builds an entry whose key starts with `tag`, the position of `index`. One to keep carries its record,
    /// unless the key implies that.
    #[inline]
    pub(crate) fn build(
        &mut self,
        pool: &BufferPool<'_>,
        index: &Index,
        tag: u8,
        version: &Version,
        is_kept: bool,
    ) -> Result<Result<(), Absent>> {
        let (recipe, layout, row) = (&self.recipes[usize::from(tag)], &index.tree.layout, &version.row);
        let is_usual = |(position, field): (&usize, &FieldType)| match row.get(*position) {
            Value::Inline(bytes) => field.fixed_length == 0 || bytes.len() == usize::from(field.fixed_length),
            Value::Null => field.is_nullable,
            Value::External(_) => false,
        };
        let positions = recipe.positions.as_deref();
        let Some(positions) =
            positions.filter(|positions| positions.iter().zip(&layout.fields).all(is_usual))
        else {
            return self.build_any(pool, index, tag, version, is_kept);
        };
        begin(&mut self.key, &mut self.payload, tag);
        layout.append_key(positions.iter().map(|position| row.get(*position)), &mut self.key);
        if !is_kept || recipe.is_implied_by_key {
            return Ok(Ok(()));
        }
        let value = |field: usize| row.get(positions[field]);
        Ok(append_payload(layout, positions.len(), value, &mut self.payload).map_err(Absent::Malformed))
    }

    /// The same also for prefixes, boxes, virtual columns and values that are off page. Here an entry to keep
    /// always carries its record.
    #[inline(never)]
    pub(crate) fn build_any(
        &mut self,
        pool: &BufferPool<'_>,
        index: &Index,
        tag: u8,
        version: &Version,
        is_kept: bool,
    ) -> Result<Result<(), Absent>> {
        let is_spatial = index.tree.kind == TreeKind::Spatial;
        begin(&mut self.key, &mut self.payload, tag);
        self.fetched.clear();
        for (position, field) in index.fields.iter().enumerate() {
            let Some(value) = version.value(field.source) else { return Ok(Err(Absent::UnknownVirtual)) };
            let is_box = is_spatial && position == 0;
            if is_box || matches!(value, Value::External(_)) {
                let limit = if is_box {
                    LONGEST_GEOMETRY
                } else {
                    field.prefix.map_or(LONGEST_FIELD, |prefix| prefix.bytes)
                };
                match fetch(pool, index, value, limit, is_box)? {
                    Ok(bytes) => {
                        self.fetched.resize(position, None);
                        self.fetched.push(Some(bytes));
                    }
                    Err(absent) => return Ok(Err(absent)),
                }
            }
        }
        let value = |position: usize| {
            let field = index.fields[position];
            let whole = match self.fetched.get(position) {
                Some(Some(bytes)) => Value::Inline(bytes),
                _ => version.value(field.source).unwrap_or(Value::Null),
            };
            match (whole, field.prefix) {
                (Value::Inline(bytes), Some(prefix)) => Value::Inline(prefix.cut(bytes)),
                _ => whole,
            }
        };
        let (layout, count) = (&index.tree.layout, index.fields.len());
        if layout.may_be_ambiguous() {
            ensure_unambiguous(layout, (0..count).map(value))?;
        }
        layout.append_key((0..count).map(value), &mut self.key);
        // An R-tree is searched by box, which only the record has in its stored form.
        if !is_kept && !is_spatial {
            return Ok(Ok(()));
        }
        Ok(append_payload(layout, count, value, &mut self.payload).map_err(Absent::Malformed))
    }
}

/// Fails if only the server can tell which entries equal one with these values.
pub(crate) fn ensure_unambiguous<'v>(
    layout: &RecordLayout,
    values: impl IntoIterator<Item = Value<'v>>,
) -> Result<()> {
    layout.ambiguous_collation(values).map_or(Ok(()), |collation| {
        Err(Error::unsupported(format_args!(
            "an indexed CHAR value ends in a character that {} ignores",
            collation.name()
        )))
    })
}

/// Whether an entry of `index` can be built from the record of `version` alone.
pub(crate) fn is_self_contained(index: &Index, version: &Version) -> bool {
    index.fields.iter().all(|field| {
        matches!(field.source, Source::Stored(_))
            && !matches!(version.value(field.source), Some(Value::External(_)))
    })
}

/// At least the first `limit` bytes of a value, or the box around it.
#[cold]
fn fetch(
    pool: &BufferPool<'_>,
    index: &Index,
    value: Value<'_>,
    limit: usize,
    is_box: bool,
) -> Result<Result<Vec<u8>, Absent>> {
    let mut bytes = Vec::new();
    let mut collect = |part: &[u8]| {
        bytes.extend_from_slice(part);
        bytes.len() < limit
    };
    if !matches!(value, Value::External(_)) {
        collect(value.bytes());
    } else if !read_blob(pool, index.tree.root.space, value, collect)? {
        return Ok(Err(Absent::UnfinishedBlob));
    }
    match is_box {
        false => Ok(Ok(bytes)),
        true if bytes.len() >= limit => Err(Error::unsupported("an indexed geometry has 64 MiB or more")),
        true => Ok(Ok(BoundingBox::of_geometry(&bytes).to_bytes().to_vec())),
    }
}
