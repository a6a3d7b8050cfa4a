//! The entry that a version of a row has in a secondary index.

use recover_btree::{BoundingBox, Error, RecordLayout, Result, TreeKind, Value, read_blob};
use recover_buffer_pool::BufferPool;
use recover_dictionary::{Index, Source};
use recover_format::{Malformed, Reader};

use crate::sort::Item;
use crate::version::Version;

/// No index holds more of a column.
const LONGEST_FIELD: usize = 3072;
const LONGEST_GEOMETRY: usize = 64 << 20;

/// Builds entries, keeping its buffers from one to the next.
#[derive(Default)]
pub(crate) struct EntryBuilder {
    /// For each field, its value if that is not simply in the row.
    fetched: Vec<Option<Vec<u8>>>,
    key: Vec<u8>,
    payload: Vec<u8>,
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

impl EntryBuilder {
    /// The entry as an item whose key starts with `tag`. One to keep carries its record.
    #[inline]
    pub(crate) fn build(
        &mut self,
        pool: &BufferPool<'_>,
        index: &Index,
        tag: u8,
        version: &Version,
        is_kept: bool,
    ) -> Result<Result<Item<'_>, Absent>> {
        let is_spatial = index.tree.kind == TreeKind::Spatial;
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
        self.key.clear();
        self.key.push(tag);
        layout.append_key((0..count).map(value), &mut self.key);
        self.payload.clear();
        // An R-tree is searched by box, which only the record has in its stored form.
        if is_kept || is_spatial {
            self.payload.extend_from_slice(&[0, 0]);
            match layout.encode(count, value, 0, &mut self.payload) {
                Ok(origin) => self.payload[..2].copy_from_slice(&(origin as u16 - 2).to_be_bytes()),
                Err(problem) => return Ok(Err(Absent::Malformed(problem))),
            }
        }
        Ok(Ok(Item { key: &self.key, is_kept, payload: &self.payload }))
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
        true => Ok(BoundingBox::of_geometry(&bytes)
            .map(|bounds| bounds.to_bytes().to_vec())
            .map_err(|_| Absent::UnfinishedBlob)),
    }
}
