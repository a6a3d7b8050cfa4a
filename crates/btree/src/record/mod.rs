//! Records: their fields, their bytes and their keys.

mod decode;
mod encode;
mod key;
mod layout;
mod row;

pub use key::Order;
pub use layout::{FieldType, RecordLayout};
pub use row::Row;

/// The info bit of the record that sorts below all others.
pub const MINIMUM_RECORD: u8 = 0x10;
pub const DELETE_MARK: u8 = 0x20;

/// The bytes of `DB_TRX_ID`, which follows the key in every clustered leaf record.
const TRX_ID_SIZE: usize = 6;
/// The bytes of the page number that ends a node pointer.
pub(crate) const CHILD_SIZE: usize = 4;

/// The status of a COMPACT record.
const NODE_POINTER: u8 = 1;
const WITH_FIELD_COUNT: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Null,
    Inline(&'a [u8]),
    /// What the record holds of an off-page value: perhaps a prefix, then the reference.
    External(&'a [u8]),
}

impl<'a> Value<'a> {
    /// The bytes in the record; none for NULL.
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Null => &[],
            Self::Inline(bytes) | Self::External(bytes) => bytes,
        }
    }

    /// The value as an unsigned big-endian integer.
    pub fn integer(self) -> u64 {
        self.bytes().iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Null,
    Inline,
    External,
}

/// Where one field lies in the data of a record.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    start: u32,
    length: u32,
    kind: Kind,
}

impl Span {
    pub(crate) fn range(self) -> std::ops::Range<usize> {
        self.start as usize..(self.start + self.length) as usize
    }

    pub(crate) fn is_external(self) -> bool {
        self.kind == Kind::External
    }

    pub fn value(self, data: &[u8]) -> Value<'_> {
        let bytes = data.get(self.range()).unwrap_or_default();
        match self.kind {
            Kind::Null => Value::Null,
            Kind::Inline => Value::Inline(bytes),
            Kind::External => Value::External(bytes),
        }
    }
}

/// The bytes of one whole record. The header is read backwards from its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub bytes: &'a [u8],
    /// Where the header ends and the data start.
    pub origin: usize,
}

impl<'a> Record<'a> {
    pub fn data(self) -> &'a [u8] {
        &self.bytes[self.origin..]
    }
}
