//! What all undo records have in common, and finding them on their page.

use recover_btree::{DELETE_MARK, MINIMUM_RECORD};
use recover_format::page::{PageHeader, PageType, UndoPage};
use recover_format::{Malformed, Reader, RollPointer, TableId, TrxId, ensure, read, slice};

/// An undo record (`trx_undo_rec_t`). It never spans pages, and links to both its neighbours:
///
/// ```text
/// ┌─────────────┬───────────┬─────────────┬──────────┬──────┬─────────────┐
/// │ offset of   │ type byte │ undo number │ table id │ body │ offset of   │
/// │ the next: 2 │ 1         │ m64         │ m64      │      │ this one: 2 │
/// └─────────────┴───────────┴─────────────┴──────────┴──────┴─────────────┘
///
/// type byte   0x0F  the kind
///             0x10  no field of any index key has changed (UPD_NODE_NO_ORD_CHANGE)
///             0x20  no field has changed its size
///             0x80  the update vector has an off-page value
/// ```
///
/// The body depends on the kind:
///
/// ```text
///  9 RenameTable     │ the old name, as schema/table, up to the end │
/// 10 InsertMetadata  nothing
/// 11 Insert          │ key │ virtual columns, if the table has any │
/// 12 Update          │ old version │ key │ update vector │ ordering fields, unless 0x10 │
/// 13 UpdateDeleted   │ old version │ key │ update vector │ ordering fields, unless 0x10 │
/// 14 DeleteMark      │ old version │ key │ ordering fields │
/// 15 Empty           nothing
/// ```
///
/// The key is one value for each field of the primary key. It has no count, so only the dictionary tells where
/// it ends. A change of the primary key is a delete of the old key and an insert of the new.
#[derive(Clone, Copy, Debug)]
pub struct UndoRecord<'a> {
    /// What was done, and so what the body holds.
    pub kind: Kind,
    /// False if the change is known to have left every index key alone.
    pub may_change_keys: bool,
    /// Ascends within a transaction, with gaps (`undo_no`).
    pub number: u64,
    /// The table that was changed. It may have been dropped since.
    pub table: TableId,
    /// What has not been read yet.
    pub body: Reader<'a>,
}

/// Of each of the two offsets around a record.
const LINK_SIZE: usize = 2;
const KIND_BITS: u8 = 0x0F;
const KEYS_UNCHANGED: u8 = 0x10;

/// The change that an undo record takes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The table got another name, which its file may not have yet (`TRX_UNDO_RENAME_TABLE`).
    RenameTable,
    /// The table's first instant `ALTER TABLE` added the metadata record (`TRX_UNDO_INSERT_METADATA`).
    InsertMetadata,
    /// A row was added (`TRX_UNDO_INSERT_REC`).
    Insert,
    /// Fields outside the primary key were changed (`TRX_UNDO_UPD_EXIST_REC`).
    Update,
    /// An insert reused a delete-marked record with the same key (`TRX_UNDO_UPD_DEL_REC`).
    UpdateDeleted,
    /// A row was deleted, which only marks it until purge removes it (`TRX_UNDO_DEL_MARK_REC`).
    DeleteMark,
    /// The table was empty, and the inserts that follow are not logged (`TRX_UNDO_EMPTY`).
    Empty,
}

impl Kind {
    /// Whether a record's roll pointer can lead to it. The other kinds are about a whole table.
    pub(crate) fn is_of_record(self) -> bool {
        !matches!(self, Self::Empty | Self::RenameTable)
    }

    pub(crate) fn has_update_vector(self) -> bool {
        matches!(self, Self::Update | Self::UpdateDeleted)
    }
}

/// The system fields of a row before it was updated or deleted.
///
/// ```text
/// │ info bits: 1 │ DB_TRX_ID: c64 │ DB_ROLL_PTR: c64 │
/// ```
#[derive(Clone, Copy)]
pub struct OldVersion {
    /// [`DELETE_MARK`], and [`MINIMUM_RECORD`] for the metadata record.
    pub info_bits: u8,
    /// The transaction that wrote that version.
    pub trx_id: TrxId,
    /// The next link of the chain. Purge may have freed it, if that transaction has committed.
    pub roll_pointer: RollPointer,
}

/// Views `page` as an undo page, if that is its type.
pub fn undo_page(page: &[u8]) -> Result<UndoPage<&[u8]>, Malformed> {
    ensure(PageHeader(page).page_type() == PageType::UNDO, "it is no undo page")?;
    Ok(UndoPage(page))
}

impl<'a> UndoRecord<'a> {
    /// What the two offsets around a record add to its size. The redo log leaves them out.
    pub const FRAME_SIZE: usize = 2 * LINK_SIZE;

    /// The record at `offset`, and the offset of the next one.
    pub fn at(page: UndoPage<&'a [u8]>, offset: usize) -> Result<(Self, usize), Malformed> {
        let next = usize::from(read::<u16>(page.0, offset)?);
        let is_framed = next > offset + Self::FRAME_SIZE
            && next <= page.first_free().into()
            && usize::from(read::<u16>(page.0, next - LINK_SIZE)?) == offset;
        ensure(is_framed, "no undo record is where one should be")?;
        let bytes = slice(page.0, offset + LINK_SIZE, next - offset - Self::FRAME_SIZE)?;
        Ok((Self::parse(bytes)?, next))
    }

    /// A record without the offsets around it.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut body = Reader::new(bytes);
        let type_byte: u8 = body.fixed()?;
        let kind = match type_byte & KIND_BITS {
            9 => Kind::RenameTable,
            10 => Kind::InsertMetadata,
            11 => Kind::Insert,
            12 => Kind::Update,
            13 => Kind::UpdateDeleted,
            14 => Kind::DeleteMark,
            15 => Kind::Empty,
            _ => return Err(Malformed("an undo record has an unknown type")),
        };
        let number = body.much_compressed()?;
        let table = TableId(body.much_compressed()?);
        Ok(Self { kind, may_change_keys: type_byte & KEYS_UNCHANGED == 0, number, table, body })
    }

    /// Hands each record from `offset` to the end of the page to `visit`.
    pub fn each(
        page: UndoPage<&'a [u8]>,
        mut offset: usize,
        mut visit: impl FnMut(Self) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        while offset < page.first_free().into() {
            let (record, next) = Self::at(page, offset)?;
            visit(record)?;
            offset = next;
        }
        Ok(())
    }

    /// Whether it is about the metadata record of an instant `ALTER TABLE`, and not about a row. The body must
    /// be unread.
    pub fn is_of_metadata(&self) -> bool {
        let is_update = self.kind == Kind::Update
            && self.body.rest().first().is_some_and(|info_bits| info_bits & MINIMUM_RECORD != 0);
        is_update || self.kind == Kind::InsertMetadata
    }

    /// Reads what comes before the key: nothing for an insert.
    pub fn old_version(&mut self) -> Result<Option<OldVersion>, Malformed> {
        if !matches!(self.kind, Kind::Update | Kind::UpdateDeleted | Kind::DeleteMark) {
            return Ok(None);
        }
        let info_bits = self.body.fixed::<u8>()? & (DELETE_MARK | MINIMUM_RECORD);
        let trx_id = TrxId(self.body.compressed_wide()?);
        let roll_pointer = RollPointer(self.body.compressed_wide()?);
        Ok(Some(OldVersion { info_bits, trx_id, roll_pointer }))
    }
}
