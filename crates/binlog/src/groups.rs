//! From events to groups.
//!
//! | Group | Its events |
//! |---|---|
//! | A transaction | GTID, queries or table maps and rows, Xid |
//! | Writes without a two-phase commit | GTID, the same, the query `COMMIT` or `ROLLBACK` |
//! | `XA PREPARE` | GTID with the XID, the same, XA prepare |
//! | `XA COMMIT`, `XA ROLLBACK` | GTID with the XID (standalone), the query |
//! | Another statement | GTID (standalone), the query |
//! | `CREATE TABLE … SELECT` in row format | GTID (DDL), the query, table maps and rows, Xid or `COMMIT` |

use recover_format::page::Xid;

use crate::bodies::{GroupStart, Query, mapped_table};
use crate::events::{Event, EventKind};
use crate::gtid::Gtid;
use crate::place::Place;
use crate::statement::Statement;

const MOST_TABLES: usize = 64;

/// What a group does.
#[derive(Clone, Debug)]
pub enum Content {
    /// Committed in two phases, under this number. Each server process counts them anew.
    Transaction(u64),
    /// Changes without a two-phase commit, with the tables as far as row events name them.
    Writes(Vec<String>),
    /// A user's XA transaction with all its changes, up to `XA PREPARE`.
    XaPrepare(Xid),
    /// `XA COMMIT` or `XA ROLLBACK`.
    XaEnd {
        /// That of an earlier [`Self::XaPrepare`].
        xid: Xid,
        /// Otherwise it is rolled back.
        is_commit: bool,
    },
    /// Any statement that does not change rows.
    Statement(Statement),
}

/// The events of one transaction or statement. A replay takes all of them or none.
#[derive(Clone, Debug)]
pub struct Group {
    /// Where its GTID event starts.
    pub start: Place,
    /// Where its last event ends. This is the position that InnoDB notes when it commits.
    pub end: Place,
    /// The number of the file in which its server process began, or in which reading did.
    pub process: u32,
    /// The server has flagged it as changing nothing that cannot be rolled back.
    pub is_transactional: bool,
    /// Those that a transaction's row events name. A trigger can write to another engine without the flag showing it.
    pub tables: Vec<String>,
    /// What it does.
    pub content: Content,
}

/// What an event means for the group that it is in.
pub(crate) enum Progress {
    GoesOn,
    Ends(Content),
}

/// A group whose end is yet to come.
pub(crate) struct OpenGroup {
    offset: u64,
    start: GroupStart,
    statement: Option<Statement>,
    tables: Vec<String>,
}

impl OpenGroup {
    /// `None` if the GTID event makes no sense.
    pub(crate) fn new(event: &Event<'_>) -> Option<Self> {
        Some(Self {
            offset: event.start,
            start: GroupStart::read(event)?,
            statement: None,
            tables: Vec::new(),
        })
    }

    pub(crate) fn gtid(&self) -> Gtid {
        self.start.gtid
    }

    /// `None` if the event makes no sense.
    pub(crate) fn add(&mut self, event: &Event<'_>) -> Option<Progress> {
        Some(match event.kind {
            EventKind::XID => self.end_with(Content::Transaction(event.xid_number()?)),
            EventKind::XA_PREPARE => {
                let xid = self.start.xid.take()?;
                self.end_with(Content::XaPrepare(xid))
            }
            EventKind::QUERY | EventKind::COMPRESSED_QUERY => self.add_query(&Query::read(event)?),
            EventKind::TABLE_MAP => {
                let table = mapped_table(event)?;
                if self.tables.len() < MOST_TABLES && !self.tables.contains(&table) {
                    self.tables.push(table);
                }
                Progress::GoesOn
            }
            _ => Progress::GoesOn,
        })
    }

    fn add_query(&mut self, Query { schema, text }: &Query<'_>) -> Progress {
        let GroupStart { is_standalone, is_ddl, is_notice, .. } = self.start;
        if is_standalone && let Some(xid) = self.start.xid.take() {
            return Progress::Ends(Content::XaEnd { xid, is_commit: text.starts_with(b"XA COMMIT") });
        }
        let is_last = matches!(&text[..], b"COMMIT" | b"ROLLBACK");
        if (is_standalone || (is_ddl && !is_last)) && self.statement.is_none() {
            let mut statement = Statement::parse(schema, text);
            if is_notice {
                statement = Statement { text: statement.text, is_harmless: true, ..Statement::default() };
            }
            self.statement = Some(statement);
        }
        if !is_standalone && !is_last {
            return Progress::GoesOn;
        }
        let tables = std::mem::take(&mut self.tables);
        self.end_with(Content::Writes(tables))
    }

    /// A group with a statement counts as that, however it ends.
    fn end_with(&mut self, content: Content) -> Progress {
        let Some(statement) = self.statement.take() else { return Progress::Ends(content) };
        let xid = if let Content::Transaction(number) = content { Some(number) } else { None };
        Progress::Ends(Content::Statement(Statement { xid, ..statement }))
    }

    pub(crate) fn finish(self, content: Content, end: Place, process: u32) -> Group {
        let start = Place { offset: self.offset, ..end };
        Group {
            start,
            end,
            process,
            is_transactional: self.start.is_transactional,
            tables: self.tables,
            content,
        }
    }
}
