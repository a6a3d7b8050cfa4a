//! The bodies of the events that we read. Sizes are in bytes. Each reader gives `None` for a body that is too short.

use std::borrow::Cow;

use recover_format::page::Xid;

use crate::events::{Event, EventKind, KEPT_BODY};
use crate::gtid::{Gtid, GtidPosition};

/// What is left of a body.
struct Body<'a>(&'a [u8]);

impl<'a> Body<'a> {
    fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    fn array<const SIZE: usize>(&mut self) -> Option<[u8; SIZE]> {
        self.bytes(SIZE)?.try_into().ok()
    }

    fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// Bytes that follow their count.
    fn name(&mut self) -> Option<&'a [u8]> {
        let length = self.u8()?;
        self.bytes(length.into())
    }
}

/// The event that starts a group (`Gtid_log_event`). The id's server is that of the event's header.
///
/// ```text
/// │ sequence: 8 │ domain: 4 │ flags: 1 │ commit id: 8 │ XID │ more flags: 1 │
///                                        if flagged     for XA  if there are any
///
/// XID  │ format: 4 │ global length: 1 │ branch length: 1 │ global part │ branch part │
/// ```
pub(crate) struct GroupStart {
    pub gtid: Gtid,
    /// One statement, with no `COMMIT` after it.
    pub is_standalone: bool,
    /// It changed nothing that cannot be rolled back.
    pub is_transactional: bool,
    pub is_ddl: bool,
    /// Its statement is only announced or called off.
    pub is_notice: bool,
    /// Of the user's XA transaction that it prepares or ends.
    pub xid: Option<Xid>,
}

const STANDALONE: u8 = 1;
const HAS_COMMIT_ID: u8 = 2;
const TRANSACTIONAL: u8 = 4;
const DDL: u8 = 32;
const XA_PREPARED: u8 = 64;
const XA_ENDED: u8 = 128;
/// Among the further flags. With `binlog_alter_two_phase`, an `ALTER TABLE` is also logged when it starts or fails.
const ALTER_STARTED: u8 = 2;
const ALTER_FAILED: u8 = 8;

impl GroupStart {
    pub(crate) fn read(event: &Event<'_>) -> Option<Self> {
        let mut body = Body(event.body);
        let sequence = body.u64()?;
        let domain = body.u32()?;
        let flags = body.u8()?;
        if flags & HAS_COMMIT_ID != 0 {
            body.u64()?;
        }
        let xid = if flags & (XA_PREPARED | XA_ENDED) != 0 { Some(read_xid(&mut body)?) } else { None };
        Some(Self {
            gtid: Gtid { domain, server: event.server, sequence },
            is_standalone: flags & STANDALONE != 0,
            is_transactional: flags & TRANSACTIONAL != 0,
            is_ddl: flags & DDL != 0,
            is_notice: xid.is_none()
                && body.u8().is_some_and(|more| more & (ALTER_STARTED | ALTER_FAILED) != 0),
            xid,
        })
    }
}

fn read_xid(body: &mut Body<'_>) -> Option<Xid> {
    let format = body.u32()? as i32;
    let [global_length, branch_length] = body.array()?;
    let global = body.bytes(global_length.into())?.to_vec();
    let branch = body.bytes(branch_length.into())?.to_vec();
    Some(Xid { format, global, branch })
}

/// A statement as text (`Query_log_event`).
///
/// ```text
/// │ thread: 4 │ seconds: 4 │ schema's length: 1 │ error: 2 │ variables' length: 2 │ variables │ schema │ 0 │ text │
///
/// compressed text  │ 0x80 + n: 1 │ plain length: n │ zlib stream │
/// ```
pub(crate) struct Query<'a> {
    /// The default one.
    pub schema: &'a [u8],
    /// Of a long one only the start.
    pub text: Cow<'a, [u8]>,
}

const PLAIN_LENGTH_SIZE_BITS: u8 = 7;

impl<'a> Query<'a> {
    pub(crate) fn read(event: &Event<'a>) -> Option<Self> {
        let mut body = Body(event.body);
        let _thread = body.u32()?;
        let _seconds = body.u32()?;
        let schema_length = body.u8()?;
        let _error = body.u16()?;
        let variables_length = body.u16()?;
        body.bytes(variables_length.into())?;
        let schema = body.bytes(schema_length.into())?;
        let _zero = body.u8()?;
        if event.kind == EventKind::QUERY {
            return Some(Self { schema, text: body.0.into() });
        }
        let plain_length_size = body.u8()? & PLAIN_LENGTH_SIZE_BITS;
        body.bytes(plain_length_size.into())?;
        let mut room = vec![0; KEPT_BODY];
        let (plain, _) = zlib_rs::decompress_slice(&mut room, body.0, zlib_rs::InflateConfig::default());
        Some(Self { schema, text: plain.to_vec().into() })
    }
}

/// The table that the next row events are for, as `schema/table` in lower case (`Table_map_log_event`).
///
/// ```text
/// │ table's number: 6 │ flags: 2 │ length: 1 │ schema │ 0 │ length: 1 │ table │ 0 │ column types … │
/// ```
pub(crate) fn mapped_table(event: &Event<'_>) -> Option<String> {
    let mut body = Body(event.body);
    let _number_and_flags = body.u64()?;
    let schema = String::from_utf8_lossy(body.name()?);
    let _zero = body.u8()?;
    let table = String::from_utf8_lossy(body.name()?);
    Some(format!("{schema}/{table}").to_lowercase())
}

/// The GTID position at the start of a file (`Gtid_list_log_event`). It has an id for each server of each domain,
/// and a domain's latest comes last.
///
/// ```text
/// │ 4 bits of flags, and the count: 4 │ domain: 4 │ server: 4 │ sequence: 8 │ …
/// ```
pub(crate) fn gtid_list(event: &Event<'_>) -> Option<GtidPosition> {
    const COUNT_BITS: u32 = 0x0FFF_FFFF;
    let mut body = Body(event.body);
    let mut position = GtidPosition::default();
    for _ in 0..body.u32()? & COUNT_BITS {
        position.advance(Gtid { domain: body.u32()?, server: body.u32()?, sequence: body.u64()? });
    }
    Some(position)
}

/// The oldest file that a crash recovery needs (`Binlog_checkpoint_log_event`).
///
/// ```text
/// │ length: 4 │ the file's name │
/// ```
pub(crate) fn checkpoint_name<'a>(event: &Event<'a>) -> Option<Cow<'a, str>> {
    let mut body = Body(event.body);
    let length = body.u32()?;
    body.bytes(length as usize).map(String::from_utf8_lossy)
}
