//! From events to groups. A group starts with a GTID event:
//!
//! | Offset in its body | Content |
//! |---|---|
//! | 0 | sequence number (8) |
//! | 8 | domain (4) |
//! | 12 | flags |
//! | 13 | if flagged, a commit id (8) |
//! | then | for XA: format (4), the lengths of both parts (1 each), and both parts |
//! | then | more flags, if there are any |

use std::borrow::Cow;

use recover_format::page::Xid;

use crate::events::{self, Event, EventReader};
use crate::{Binlog, Error, GtidPosition, Place, Statement};

/// One statement, with no `COMMIT` after it.
const STANDALONE: u8 = 1;
const HAS_COMMIT_ID: u8 = 2;
/// It changed nothing that cannot be rolled back.
const TRANSACTIONAL: u8 = 4;
const DDL: u8 = 32;
const XA_PREPARED: u8 = 64;
const XA_ENDED: u8 = 128;
/// Among the further flags. With `binlog_alter_two_phase`, an `ALTER TABLE` is also logged when it starts or fails.
const ALTER_STARTED: u8 = 2;
const ALTER_FAILED: u8 = 8;
const MOST_TABLES: usize = 64;

#[derive(Clone, Debug)]
pub enum Content {
    /// Committed in two phases, under this number. Each server process counts them anew.
    Transaction(u64),
    /// Changes without a two-phase commit, with the tables as far as row events name them.
    Writes(Vec<String>),
    XaPrepare(Xid),
    /// `XA COMMIT` or `XA ROLLBACK`.
    XaEnd {
        xid: Xid,
        is_commit: bool,
    },
    /// Any statement that does not change rows.
    Statement(Statement),
}

#[derive(Clone, Debug)]
pub struct Group {
    pub start: Place,
    pub end: Place,
    /// The number of the file in which its server process began, or in which reading did.
    pub process: u32,
    pub is_transactional: bool,
    /// Those that a transaction's row events name. A trigger can write to another engine without the flag showing it.
    pub tables: Vec<String>,
    pub content: Content,
}

/// What a walk has found besides groups.
#[derive(Clone, Debug, Default)]
pub struct Ending {
    /// After the last whole group, or the last event outside of one that does not close a file.
    pub place: Place,
    pub gtids: GtidPosition,
    /// Each server process, as in [`Group::process`], and whether it closed its last file.
    pub processes: Vec<(u32, bool)>,
    /// Before this file, the last file says, everything is durable in the engines.
    pub checkpoint: Option<u32>,
    /// The last file names another after it.
    pub is_rotated: bool,
}

/// A group whose end is yet to come.
struct Open {
    start: u64,
    gtid: (u32, u32, u64),
    flags: u8,
    /// Its statement is only announced or called off.
    is_notice: bool,
    xid: Option<Xid>,
    statement: Option<Statement>,
    tables: Vec<String>,
}

impl Open {
    fn new(event: &Event<'_>) -> Option<Self> {
        let (sequence, rest) = event.body.split_first_chunk()?;
        let (domain, rest) = rest.split_first_chunk()?;
        let (&flags, rest) = rest.split_first()?;
        let (mut xid, rest) = (None, rest.get(if flags & HAS_COMMIT_ID != 0 { 8 } else { 0 }..)?);
        if flags & (XA_PREPARED | XA_ENDED) != 0 {
            let (format, rest) = rest.split_first_chunk()?;
            let (&[global, branch], rest) = rest.split_first_chunk()?;
            let (global, rest) = rest.split_at_checked(global.into())?;
            let branch = rest.get(..branch.into())?.to_vec();
            xid = Some(Xid { format: i32::from_le_bytes(*format), global: global.to_vec(), branch });
        }
        let gtid = (u32::from_le_bytes(*domain), event.server, u64::from_le_bytes(*sequence));
        let is_notice =
            xid.is_none() && rest.first().is_some_and(|more| more & (ALTER_STARTED | ALTER_FAILED) != 0);
        Some(Self { start: event.start, gtid, flags, is_notice, xid, statement: None, tables: Vec::new() })
    }

    /// The group's content if `event` ends it. The outer `None` is for an event that makes no sense.
    fn add(&mut self, event: &Event<'_>) -> Option<Option<Content>> {
        let plain = match event.kind {
            events::XID => Content::Transaction(u64::from_le_bytes(*event.body.first_chunk()?)),
            events::XA_PREPARE => Content::XaPrepare(self.xid.take()?),
            events::TABLE_MAP => {
                let table = mapped_table(event.body)?;
                if self.tables.len() < MOST_TABLES && !self.tables.contains(&table) {
                    self.tables.push(table);
                }
                return Some(None);
            }
            events::QUERY | events::COMPRESSED_QUERY => {
                let (schema, text) = query(event)?;
                let is_alone = self.flags & STANDALONE != 0;
                if let Some(xid) = self.xid.take_if(|_| is_alone) {
                    return Some(Some(Content::XaEnd { xid, is_commit: text.starts_with(b"XA COMMIT") }));
                }
                let is_last = matches!(&*text, b"COMMIT" | b"ROLLBACK");
                if (is_alone || (self.flags & DDL != 0 && !is_last)) && self.statement.is_none() {
                    let statement = Statement::parse(schema, &text);
                    self.statement = Some(match self.is_notice {
                        true => Statement { text: statement.text, is_harmless: true, ..Statement::default() },
                        false => statement,
                    });
                }
                if !is_alone && !is_last {
                    return Some(None);
                }
                Content::Writes(std::mem::take(&mut self.tables))
            }
            _ => return Some(None),
        };
        let xid = if let Content::Transaction(xid) = plain { Some(xid) } else { None };
        Some(Some(
            self.statement
                .take()
                .map_or(plain, |statement| Content::Statement(Statement { xid, ..statement })),
        ))
    }
}

/// The default schema and the text. After 13 fixed bytes, with the schema's length at 8 and that of some
/// variables at 11, come those variables, the schema, a zero and the text.
fn query<'a>(event: &Event<'a>) -> Option<(&'a [u8], Cow<'a, [u8]>)> {
    let (fixed, rest) = event.body.split_first_chunk::<13>()?;
    let rest = rest.get(u16::from_le_bytes([fixed[11], fixed[12]]).into()..)?;
    let (schema, rest) = rest.split_at_checked(fixed[8].into())?;
    let text = rest.get(1..)?;
    if event.kind == events::QUERY {
        return Some((schema, text.into()));
    }
    // The low bits of the first byte count the bytes of the plain length, which zlib data follow.
    let packed = text.get(1 + usize::from(text.first()? & 7)..)?;
    let mut room = vec![0; events::KEPT_BODY];
    let (plain, _) = zlib_rs::decompress_slice(&mut room, packed, zlib_rs::InflateConfig::default());
    Some((schema, plain.to_vec().into()))
}

/// `schema/table`. After 8 bytes each of the two comes with its length before it and a zero after it.
fn mapped_table(body: &[u8]) -> Option<String> {
    let (length, rest) = body.get(8..)?.split_first()?;
    let (schema, rest) = rest.split_at_checked((*length).into())?;
    let (length, rest) = rest.get(1..)?.split_first()?;
    let table = rest.get(..(*length).into())?;
    Some(format!("{}/{}", String::from_utf8_lossy(schema), String::from_utf8_lossy(table)).to_lowercase())
}

impl Binlog {
    /// Where the first group of a file would start, and the GTID position there.
    pub fn start_of(&self, file: u32) -> Result<(Place, GtidPosition), Error> {
        let (path, mut start) = (self.path(file), (Place { file, offset: 0 }, GtidPosition::default()));
        let mut reader = EventReader::open(&path)?;
        while let Some(event) = reader.next(true)? {
            match event.kind {
                events::GTID_LIST => {
                    let damaged = Error::Damaged { path: path.clone(), offset: event.start };
                    start.1 = GtidPosition::from_list(event.body).ok_or(damaged)?;
                }
                events::BINLOG_CHECKPOINT => {}
                _ => break,
            }
            start.0.offset = event.end;
        }
        Ok(start)
    }

    /// Hands `visit` each whole group from file `first` on, with the GTID position after it, for as long as it
    /// returns true.
    pub fn walk(
        &self,
        first: u32,
        mut visit: impl FnMut(Group, &GtidPosition) -> bool,
    ) -> Result<Ending, Error> {
        let mut ending = Ending::default();
        for file in first..=self.last {
            let path = self.path(file);
            let mut reader = EventReader::open(&path)?;
            let process = match ending.processes.pop_if(|_| !reader.is_first_of_process) {
                Some((process, _)) => process,
                None => file,
            };
            ending.processes.push((process, !reader.is_in_use));
            (ending.checkpoint, ending.is_rotated) = (None, false);
            // A crash may have torn a file that is not the last any more.
            let (may_be_torn, mut open) = (reader.is_in_use || file == self.last, None::<Open>);
            while let Some(event) = reader.next(may_be_torn)? {
                let damaged = || Error::Damaged { path: path.clone(), offset: event.start };
                let end = Place { file, offset: event.end };
                match (event.kind, &mut open) {
                    (events::GTID, _) => open = Some(Open::new(&event).ok_or_else(damaged)?),
                    (events::ROTATE | events::STOP, _) => ending.is_rotated = event.kind == events::ROTATE,
                    (events::GTID_LIST, None) => {
                        ending.gtids = GtidPosition::from_list(event.body).ok_or_else(damaged)?;
                        ending.place = end;
                    }
                    (events::BINLOG_CHECKPOINT, None) => {
                        let name = String::from_utf8_lossy(checkpoint_name(event.body).ok_or_else(damaged)?);
                        ending.checkpoint = self.number_of(&name).map(|number| number.min(file));
                        ending.place = end;
                    }
                    (_, None) => {}
                    (_, Some(group)) => {
                        let Some(content) = group.add(&event).ok_or_else(damaged)? else { continue };
                        let (start, is_transactional) =
                            (Place { file, offset: group.start }, group.flags & TRANSACTIONAL != 0);
                        ending.gtids.advance(group.gtid.0, group.gtid.1, group.gtid.2);
                        let tables = std::mem::take(&mut group.tables);
                        (ending.place, open) = (end, None);
                        if !visit(
                            Group { start, end, process, is_transactional, tables, content },
                            &ending.gtids,
                        ) {
                            return Ok(ending);
                        }
                    }
                }
            }
        }
        Ok(ending)
    }
}

/// A file's name, after its length (4).
fn checkpoint_name(body: &[u8]) -> Option<&[u8]> {
    let (length, rest) = body.split_first_chunk()?;
    rest.get(..u32::from_le_bytes(*length) as usize)
}
