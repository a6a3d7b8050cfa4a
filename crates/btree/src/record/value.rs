//! A record, and the values of its fields.

/// The info bit of the record that sorts below all others (`REC_INFO_MIN_REC_FLAG`): the first node pointer
/// of a level, or the hidden *metadata record* of a table that has been altered instantly.
pub const MINIMUM_RECORD: u8 = 0x10;
/// The info bit of a record that is deleted, but not purged yet (`REC_INFO_DELETED_FLAG`). On a metadata
/// record it means instead that the record leads to a field map.
pub const DELETE_MARK: u8 = 0x20;

/// The bytes of `DB_TRX_ID`, which follows the key in every clustered leaf record.
pub(crate) const TRX_ID_SIZE: usize = 6;
/// The bytes of `DB_ROLL_PTR`, which follows that.
pub(crate) const ROLL_POINTER_SIZE: usize = 7;
/// The bytes of the page number that ends a node pointer.
pub(crate) const CHILD_SIZE: usize = 4;

/// The value of one field, as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// SQL's NULL.
    Null,
    /// All of the value. Integers are big-endian, and signed ones have their top bit flipped.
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
pub(super) enum Kind {
    Null,
    Inline,
    External,
}

/// Where one field lies in the data of a record.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub(super) start: u32,
    pub(super) length: u32,
    pub(super) kind: Kind,
}

impl Span {
    pub(crate) fn range(self) -> std::ops::Range<usize> {
        self.start as usize..(self.start + self.length) as usize
    }

    pub(crate) fn is_external(self) -> bool {
        self.kind == Kind::External
    }

    /// The field's value, given the [data](Record::data) of the record that this span is from.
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
    /// The header, and then the fields.
    pub bytes: &'a [u8],
    /// Where the header ends and the data start.
    pub origin: usize,
}

impl<'a> Record<'a> {
    /// The fields, one after the other.
    pub fn data(self) -> &'a [u8] {
        &self.bytes[self.origin..]
    }
}
