//! What the undo records of the dictionary's own tables say about DDL.

use recover_btree::Value;
use recover_dictionary::{SYS_COLUMNS, SYS_INDEXES, SYS_TABLES};
use recover_format::{IndexId, Malformed, Reader, TableId};
use recover_log::{Change, Changes, Item, MiniTransaction};
use recover_trx::record::{Field, Kind, Logged, Section, Step, UndoRecord, Update};

/// The key of `SYS_TABLES` is the name alone.
const TABLE_KEY_FIELDS: usize = 1;
/// Positions in a row of `SYS_TABLES`: of `ID`, and of `MIX_LEN`, which holds flags.
const TABLE_ID: usize = 3;
const TABLE_FLAGS: usize = 7;
/// Among those flags (`DICT_TF2_DISCARDED`).
const DISCARDED: u64 = 32;

/// What a transaction did to the dictionary. Names are `schema/table`, in the encoding of file names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DictionaryChange {
    /// A table got this name: it was created or renamed.
    Named(Vec<u8>),
    /// A table lost this name. With its id, if the undo record has that.
    Unnamed(Vec<u8>, Option<TableId>),
    /// The table of this name was altered.
    Altered(Vec<u8>),
    /// The table of this name got its file by `IMPORT TABLESPACE`.
    Imported(Vec<u8>),
    /// The table of this name lost its file by `DISCARD TABLESPACE`.
    Discarded(Vec<u8>),
    /// A row of `SYS_COLUMNS` was written.
    Column {
        /// Whose column it is.
        table: TableId,
        /// Otherwise it was changed or removed.
        is_added: bool,
    },
    /// A row of `SYS_INDEXES` was written.
    Index {
        /// Whose index it is.
        table: TableId,
        /// The id that the pages of its tree carry.
        index: IndexId,
        /// Otherwise it was changed or removed.
        is_added: bool,
    },
}

impl DictionaryChange {
    /// The name of its table, if it tells that.
    pub fn name(&self) -> Option<&[u8]> {
        match self {
            Self::Named(name)
            | Self::Unnamed(name, _)
            | Self::Altered(name)
            | Self::Imported(name)
            | Self::Discarded(name) => Some(name),
            Self::Column { .. } | Self::Index { .. } => None,
        }
    }

    /// The id of its table, if it tells that.
    pub fn table(&self) -> Option<TableId> {
        match self {
            Self::Column { table, .. } | Self::Index { table, .. } => Some(*table),
            Self::Unnamed(_, table) => *table,
            _ => None,
        }
    }
}

/// What a mini-transaction does to the dictionary, whether or not its transaction will commit.
pub fn find_dictionary_changes(
    mini_transaction: &MiniTransaction<'_>,
    mut visit: impl FnMut(DictionaryChange),
) {
    for item in mini_transaction.items().flatten() {
        // An undo record is the only change to its page.
        if let Item::Run { records, .. } = item
            && let Some(Ok(Change::AppendUndo(bytes))) = Changes::new(records).next()
            && let Ok(Some(change)) = UndoRecord::parse(bytes).and_then(read_dictionary_change)
        {
            visit(change);
        }
    }
}

/// `None` for a record of any other table than `SYS_TABLES`, `SYS_COLUMNS` and `SYS_INDEXES`.
pub(super) fn read_dictionary_change(record: UndoRecord<'_>) -> Result<Option<DictionaryChange>, Malformed> {
    if record.table.0 > SYS_INDEXES.0 {
        return Ok(None);
    }
    let mut rest = record;
    rest.old_version()?;
    let key = read_value(&mut rest.body)?;
    let is_added = matches!(record.kind, Kind::Insert | Kind::UpdateDeleted);
    Ok(Some(match record.table {
        SYS_COLUMNS => DictionaryChange::Column { table: TableId(key.integer()), is_added },
        SYS_INDEXES => {
            let index = IndexId(read_value(&mut rest.body)?.integer());
            DictionaryChange::Index { table: TableId(key.integer()), index, is_added }
        }
        SYS_TABLES if is_added => DictionaryChange::Named(key.bytes().to_vec()),
        SYS_TABLES if record.kind == Kind::DeleteMark => {
            DictionaryChange::Unnamed(key.bytes().to_vec(), find_table_id(Section::read(rest.body)?)?)
        }
        SYS_TABLES => read_table_update(record, key.bytes())?,
        _ => return Ok(None),
    }))
}

fn read_value<'a>(reader: &mut Reader<'a>) -> Result<Value<'a>, Malformed> {
    Logged::read(reader).map(whole)
}

/// The dictionary keeps no key or id off page.
fn whole(logged: Logged<'_>) -> Value<'_> {
    Value::Inline(if let Logged::Whole(value) = logged { value.bytes() } else { &[] })
}

/// `SYS_TABLES` has an index on the id, so the ordering fields of a deleted row hold that.
fn find_table_id(mut ordering_fields: Section<'_>) -> Result<Option<TableId>, Malformed> {
    let mut id = None;
    while let Some((field, value)) = ordering_fields.next_entry()? {
        if id.is_none() && matches!(field, Field::Stored(TABLE_ID)) {
            id = Some(TableId(whole(value).integer()));
        }
    }
    Ok(id)
}

/// Only a `DISCARD` gives a table a new id in place, and only an `IMPORT` rewrites the flags of a discarded one.
fn read_table_update(record: UndoRecord<'_>, name: &[u8]) -> Result<DictionaryChange, Malformed> {
    let mut change = DictionaryChange::Altered(name.to_vec());
    Step::new(record, TABLE_KEY_FIELDS)?.each_update(|update| {
        match update {
            Update::Stored { position: TABLE_ID, .. } => change = DictionaryChange::Discarded(name.to_vec()),
            Update::Stored { position: TABLE_FLAGS, old: Logged::Whole(old) }
                if old.integer() & DISCARDED != 0 =>
            {
                change = DictionaryChange::Imported(name.to_vec());
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(change)
}
