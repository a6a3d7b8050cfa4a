//! The entry that a version of a row has in a secondary index.
//!
//! No undo record is written for secondary indexes. Their entries follow from the row, and are sorted as:
//!
//! ```text
//! key      │ position of the index: 1 │ the entry's fields, in a form that compares as bytes │
//! payload  │ origin: 2 │ the entry as a record, of which its data start at the origin │
//! ```

use recover_btree::{BoundingBox, Error, FieldType, RecordLayout, Result, TreeKind, Value, read_blob};
use recover_buffer_pool::BufferPool;
use recover_dictionary::{Index, Source, Table};
use recover_format::{Malformed, Reader};
use recover_sort::Item;

use crate::version::Version;

/// No index holds more of a column.
const LONGEST_FIELD: usize = 3072;
const LONGEST_GEOMETRY: usize = 64 << 20;

const ORIGIN_SIZE: usize = size_of::<u16>();

/// What is to become of a secondary entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    /// It must be there, unmarked. To the sorter it is preferred, so this wins.
    Keep,
    /// It must go, if it is there.
    Remove,
}

/// How much of a value an index needs.
#[derive(Clone, Copy)]
enum Wanted {
    /// At least so many bytes.
    Prefix(usize),
    /// The box around a geometry.
    Box,
}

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
    let values: Vec<_> = values.collect();
    let mut payload = Vec::new();
    append_payload(layout, values.len(), |position| Value::Inline(values[position]), &mut payload)?;
    Ok(payload)
}

fn append_payload<'v>(
    layout: &RecordLayout,
    count: usize,
    value: impl Fn(usize) -> Value<'v>,
    payload: &mut Vec<u8>,
) -> Result<(), Malformed> {
    payload.extend_from_slice(&[0; ORIGIN_SIZE]);
    let origin = layout.encode(count, value, 0, payload)?;
    payload[..ORIGIN_SIZE].copy_from_slice(&((origin - ORIGIN_SIZE) as u16).to_be_bytes());
    Ok(())
}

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
    pub(crate) fn item(&self, fate: Fate) -> Item<'_> {
        Item { key: &self.key, is_preferred: fate == Fate::Keep, payload: &self.payload }
    }

    /// Builds an entry whose key starts with `tag`, the position of `index`. One to keep carries its record,
    /// unless the key implies that.
    pub(crate) fn build(
        &mut self,
        pool: &BufferPool<'_>,
        index: &Index,
        tag: u8,
        version: &Version,
        fate: Fate,
    ) -> Result<Result<(), Absent>> {
        let recipe = &self.recipes[usize::from(tag)];
        let layout = &index.tree.layout;
        let row = &version.row;
        let is_usual = |(position, field): (&usize, &FieldType)| match row.get(*position) {
            Value::Inline(bytes) => field.fixed_length == 0 || bytes.len() == usize::from(field.fixed_length),
            Value::Null => field.is_nullable,
            Value::External(_) => false,
        };
        let positions = match &recipe.positions {
            Some(positions) if positions.iter().zip(&layout.fields).all(is_usual) => positions,
            _ => return self.build_any(pool, index, tag, version, fate),
        };
        begin(&mut self.key, &mut self.payload, tag);
        layout.append_key(positions.iter().map(|position| row.get(*position)), &mut self.key);
        if fate == Fate::Remove || recipe.is_implied_by_key {
            return Ok(Ok(()));
        }
        let value = |field: usize| row.get(positions[field]);
        Ok(append_payload(layout, positions.len(), value, &mut self.payload).map_err(Absent::Malformed))
    }

    /// The same also for prefixes, boxes, virtual columns and values that are off page. Here an entry to keep
    /// always carries its record.
    pub(crate) fn build_any(
        &mut self,
        pool: &BufferPool<'_>,
        index: &Index,
        tag: u8,
        version: &Version,
        fate: Fate,
    ) -> Result<Result<(), Absent>> {
        let is_spatial = index.tree.kind == TreeKind::Spatial;
        begin(&mut self.key, &mut self.payload, tag);
        self.fetched.clear();
        for (position, field) in index.fields.iter().enumerate() {
            let Some(value) = version.value(field.source) else { return Ok(Err(Absent::UnknownVirtual)) };
            let wanted = if is_spatial && position == 0 {
                Wanted::Box
            } else if matches!(value, Value::External(_)) {
                Wanted::Prefix(field.prefix.map_or(LONGEST_FIELD, |prefix| prefix.bytes))
            } else {
                continue;
            };
            let Some(bytes) = fetch(pool, index, value, wanted)? else {
                return Ok(Err(Absent::UnfinishedBlob));
            };
            self.fetched.resize(position, None);
            self.fetched.push(Some(bytes));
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
        let layout = &index.tree.layout;
        let count = index.fields.len();
        if layout.may_be_ambiguous() {
            ensure_unambiguous(layout, (0..count).map(value))?;
        }
        layout.append_key((0..count).map(value), &mut self.key);
        // An R-tree is searched by box, which only the record has in its stored form.
        if fate == Fate::Remove && !is_spatial {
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
    let Some(collation) = layout.ambiguous_collation(values) else { return Ok(()) };
    Err(Error::unsupported(format_args!(
        "an indexed CHAR value ends in a character that {} ignores",
        collation.name()
    )))
}

/// Whether an entry of `index` can be built from the record of `version` alone.
pub(crate) fn is_self_contained(index: &Index, version: &Version) -> bool {
    index.fields.iter().all(|field| {
        matches!(field.source, Source::Stored(_))
            && !matches!(version.value(field.source), Some(Value::External(_)))
    })
}

/// `None` if the value's BLOB is not whole.
#[cold]
fn fetch(pool: &BufferPool<'_>, index: &Index, value: Value<'_>, wanted: Wanted) -> Result<Option<Vec<u8>>> {
    let limit = match wanted {
        Wanted::Prefix(bytes) => bytes,
        Wanted::Box => LONGEST_GEOMETRY,
    };
    let mut bytes = Vec::new();
    let mut collect = |part: &[u8]| {
        bytes.extend_from_slice(part);
        bytes.len() < limit
    };
    if !matches!(value, Value::External(_)) {
        collect(value.bytes());
    } else if !read_blob(pool, index.tree.root.space, value, collect)? {
        return Ok(None);
    }
    match wanted {
        Wanted::Prefix(_) => Ok(Some(bytes)),
        Wanted::Box if bytes.len() >= limit => {
            Err(Error::unsupported("an indexed geometry has 64 MiB or more"))
        }
        Wanted::Box => Ok(Some(BoundingBox::of_geometry(&bytes).to_bytes().to_vec())),
    }
}
