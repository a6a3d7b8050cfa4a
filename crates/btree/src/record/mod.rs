//! Records: their fields, their bytes and their keys. Which fields a record has depends on where it is:
//!
//! ```text
//! clustered leaf   | primary key | DB_TRX_ID | DB_ROLL_PTR | the other columns |
//! secondary leaf   | the indexed columns | what they lack of the primary key |
//! node pointer     | the key fields of a leaf record | child page |
//! ```
//!
//! The header before the fields is drawn in [`compact`](recover_format::page::compact) and
//! [`redundant`](recover_format::page::redundant).

mod decode;
mod encode;
mod key;
mod layout;
mod order;
mod row;
mod value;

pub use layout::{FieldType, RecordLayout};
pub use order::Order;
pub use row::Row;
use value::Kind;
pub(crate) use value::{CHILD_SIZE, ROLL_POINTER_SIZE, TRX_ID_SIZE};
pub use value::{DELETE_MARK, MINIMUM_RECORD, Record, Span, Value};
