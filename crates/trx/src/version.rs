//! A row on its way back.

use recover_btree::{Row, Value};
use recover_dictionary::Source;

use crate::record::Logged;

/// One version of a row, with what is known of its virtual columns.
#[derive(Default)]
pub(crate) struct Version {
    pub row: Row,
    virtuals: Vec<VirtualValue>,
}

/// No `Option`, so that the buffer lasts from one row to the next.
#[derive(Clone, Default)]
struct VirtualValue {
    is_known: bool,
    is_null: bool,
    bytes: Vec<u8>,
}

impl Version {
    pub(crate) fn forget_virtuals(&mut self) {
        for value in &mut self.virtuals {
            value.is_known = false;
        }
    }

    /// `None` for a virtual column that the undo log has said nothing of.
    pub(crate) fn value(&self, source: Source) -> Option<Value<'_>> {
        match source {
            Source::Stored(position) => Some(self.row.get(position)),
            Source::Virtual(number) => {
                let value = self.virtuals.get(number).filter(|value| value.is_known)?;
                Some(if value.is_null { Value::Null } else { Value::Inline(&value.bytes) })
            }
        }
    }

    pub(crate) fn set_virtual(&mut self, number: usize, logged: Logged<'_>) {
        if self.virtuals.len() <= number {
            self.virtuals.resize(number + 1, VirtualValue::default());
        }
        let Logged::Whole(value @ (Value::Null | Value::Inline(_))) = logged else { return };
        let slot = &mut self.virtuals[number];
        slot.is_known = true;
        slot.is_null = value == Value::Null;
        slot.bytes.clear();
        slot.bytes.extend_from_slice(value.bytes());
    }
}
