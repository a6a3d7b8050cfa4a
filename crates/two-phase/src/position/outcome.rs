//! A position, and the doubts about it.

use std::time::SystemTime;

use recover_format::page::BinlogPosition;

pub(super) const GIVE_BINLOG: &str =
    "recover a fresh copy with --binlog-dir naming the folder of the server's whole binary log";
/// How the caveat starts which no later step can mend.
pub(super) const LACKS: &str = "the data lack";

#[derive(Default)]
pub(crate) struct Position {
    pub binlog: Option<BinlogPosition>,
    pub gtids: Option<String>,
    pub doubt: Option<Doubt>,
    /// The binary log in the copy has DDL that the data lack.
    pub(crate) lacks_statement: bool,
    pub warning: Option<String>,
    /// The binary log has transactions after it.
    pub is_overtaken: bool,
    /// The file that the binary log's last checkpoint names, if it was read to its end.
    pub checkpoint: Option<u32>,
}

pub(crate) struct Doubt {
    /// Why the position may not be exact, and what to do.
    pub text: String,
    pub risk: Risk,
}

/// What a replay from a doubtful position may do. The later is the graver.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Risk {
    MayMiss,
    MayRepeat,
}

/// A position that a backup or an earlier run has noted, and that is exact.
#[derive(Clone)]
pub(crate) struct Known {
    pub binlog: BinlogPosition,
    pub gtids: String,
    /// No earlier than it was true.
    pub noted: Option<SystemTime>,
}

impl Position {
    pub(crate) fn doubtful(binlog: Option<BinlogPosition>, text: String, risk: Risk) -> Self {
        Self { binlog, doubt: Some(Doubt { text, risk }), ..Self::default() }
    }

    /// Keeps an earlier doubt, unless this one is graver.
    pub(crate) fn doubt(&mut self, text: String, risk: Risk) {
        if self.doubt.as_ref().is_none_or(|doubt| risk > doubt.risk) {
            self.doubt = Some(Doubt { text, risk });
        }
    }
}
