//! Leaving out what ends a log and was never written there: a copy of earlier log from the server's buffer.

use std::ops::Range;

use recover_archive::times::checked_lsn;
use recover_format::Lsn;
use recover_log::{Ending, Log};

/// What a log is to the directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It was copied with the data files, or with an increment.
    Own,
    Later,
}

/// Judges the end of `log`, whose scan has ended with `last`. It is known to be true up to `known_end`.
pub(super) fn judge(log: &Log, last: Range<Lsn>, known_end: Lsn) -> Result<Ending, recover_log::Error> {
    let ending = recover_log::find_ending(log, last.clone())?;
    let is_vouched_for = || {
        let folder = log.path().parent().filter(|_| log.is_archive());
        folder.is_some_and(|folder| checked_lsn(folder).is_ok_and(|checked| checked >= ending.end))
    };
    Ok(match ending.copy {
        Some(copy) if copy >= known_end.max(last.start) && !is_vouched_for() => ending,
        _ => Ending::sound(ending.end),
    })
}

/// Where to stop. A copy holds no commit, so later log can do without it. But the data files may have
/// what their own log has, so there it takes proof.
pub(super) fn usable_end(ending: Ending, role: Role) -> Lsn {
    ending.copy.filter(|_| ending.is_proven || role == Role::Later).unwrap_or(ending.end)
}

pub(super) fn warning(log: &Log, ending: Ending, role: Role) -> Option<String> {
    let copy = ending.copy?;
    let end = ending.end;
    let consequence = if ending.is_proven {
        "The server never wrote it there, so it is left out"
    } else if log.is_archive() {
        "The archiver of release 0.1.0 could store such a copy by mistake and then stand still, so it is left \
         out, and the archive may lack later commits. Continue the archive while the server's ring still holds \
         that LSN, and restore again"
    } else if role == Role::Own {
        "The server may never have written it there. It is applied, as a server would; run recover verify"
    } else {
        "The server may never have written it there, so it is left out. No commit is lost by that"
    };
    let path = log.path().display();
    Some(format!(
        "the log in {path} ends with a copy of earlier log, from LSN {copy} to {end}. {consequence}"
    ))
}
