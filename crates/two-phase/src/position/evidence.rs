//! What there is to judge the groups of the binary log by, and what a judgement can be.

use std::collections::BTreeSet;

use recover_binlog::{Group, Place};
use recover_format::page::Xid;

use super::files::Files;
use super::trail::Trail;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Held,
    /// It came after the LSN reached.
    Later,
    /// The result lacks it wherever it came, because redo does not bring it.
    Missing,
    /// To repeat it changes nothing, and neither does leaving it out.
    Harmless,
    /// Held if it came before the LSN reached, which its neighbours may tell.
    Unordered,
    Unknown,
}

/// Up to where the directory's own files have the binary log: definitions, accounts, tables of other engines.
#[derive(Clone, Copy)]
pub(super) struct OwnFiles {
    pub certainly: Place,
    pub possibly: Place,
}

pub(super) struct Evidence<'a> {
    pub trail: &'a Trail,
    pub anchor: Place,
    pub own: OwnFiles,
    /// Redo has taken InnoDB beyond the directory's own files.
    pub goes_further: bool,
    /// Statements up to here may be older than the redo log.
    pub opens: Place,
    /// InnoDB has changed a table since the anchor that no statement is known to name.
    pub has_unexplained: bool,
    pub innodb_tables: &'a BTreeSet<String>,
    pub files: &'a Files,
    pub prepared: &'a [Xid],
    pub holds: &'a dyn Fn(&Group) -> bool,
}
