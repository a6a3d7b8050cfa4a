//! One value in an undo record.

use recover_btree::{BlobReference, Value};
use recover_format::{Malformed, Reader};

/// A field's value as an undo record has it. It starts with a `c32`, which tells the form:
///
/// ```text
/// NULL                     │ 0xFFFFFFFF │
/// in the record            │ length │ bytes │
/// off page                 │ EXTERNAL + length │ bytes in the record │ reference: 20 │
/// off page, with a prefix  │ EXTERNAL │ length in the record: c32 │ length: c32 │ prefix │ reference: 20 │
/// ```
///
/// Lengths include the reference. The last form is for an indexed column: purge needs as much of it as an index
/// holds, which may be more than the record did.
#[derive(Clone, Copy)]
pub enum Logged<'a> {
    /// Exactly as the record had it.
    Whole(Value<'a>),
    /// An off-page value that was logged with a longer prefix than the record held.
    Spliced {
        /// The part of the prefix that was in the record.
        local: &'a [u8],
        /// The bytes of its [`BlobReference`].
        reference: &'a [u8],
    },
}

/// `UNIV_SQL_NULL`.
const NULL: u32 = u32::MAX;
/// `UNIV_EXTERN_STORAGE_FIELD`.
const EXTERNAL: u32 = 0xFFFF_BFFF;
/// Bits of an off-page value's length that tell purge whether a spatial index holds it (`SPATIAL_STATUS_MASK`).
const SPATIAL_STATUS: u32 = 0x3000;

impl<'a> Logged<'a> {
    /// Reads one value, and leaves `reader` after it.
    #[inline(always)]
    pub fn read(reader: &mut Reader<'a>) -> Result<Self, Malformed> {
        Ok(match reader.compressed()? {
            NULL => Self::Whole(Value::Null),
            length @ ..EXTERNAL => Self::Whole(Value::Inline(reader.bytes(length as usize)?)),
            EXTERNAL => {
                let local = (reader.compressed()? as usize).saturating_sub(BlobReference::SIZE);
                let length = reader.compressed()? & !SPATIAL_STATUS;
                let bytes = reader.bytes(length as usize)?;
                let (prefix, reference) = bytes.split_at(bytes.len().saturating_sub(BlobReference::SIZE));
                Self::Spliced { local: &prefix[..local.min(prefix.len())], reference }
            }
            marked_length => {
                let length = (marked_length - EXTERNAL) & !SPATIAL_STATUS;
                Self::Whole(Value::External(reader.bytes(length as usize)?))
            }
        })
    }

    /// The value as the record had it. `scratch` holds it if it must be put together.
    pub fn value<'s>(self, scratch: &'s mut Vec<u8>) -> Value<'s>
    where
        'a: 's,
    {
        match self {
            Self::Whole(value) => value,
            Self::Spliced { local, reference } => {
                scratch.clear();
                scratch.extend_from_slice(local);
                scratch.extend_from_slice(reference);
                Value::External(scratch)
            }
        }
    }
}
