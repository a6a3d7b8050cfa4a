//! What to say of damage in the log.

use recover_config::Settings;
use recover_log::Error as LogError;
use recover_report::Silent;

use crate::base::{Base, Until};
use crate::error::Error;
use crate::reach::find_earliest;

/// The refusal of a damaged log advises stopping before the damage. This gives another if that cannot work.
pub fn correct_advice(cause: &Error, settings: &Settings) -> Option<Error> {
    let (path, lsn, damage) = match cause {
        Error::Log(LogError::Hole { path, last_good, .. }) => (path, last_good, "is damaged in the middle"),
        Error::Log(LogError::BreaksOff { path, lsn }) => (path, lsn, "is cut short"),
        Error::Log(LogError::Malformed { path, lsn, .. }) => (path, lsn, "has a malformed mini-transaction"),
        Error::Gap(gap) => (&gap.path, &gap.from, "continues only after a gap"),
        _ => return None,
    };
    let base = Base::read(settings, Until::Obstacle, &Silent).ok()?;
    let spaces = base.look_at_spaces().ok()?;
    let floor = find_earliest(&base, &spaces, &Silent).ok()?;
    (floor.lsn > *lsn).then(|| Error::DamageBehindPages {
        path: path.clone(),
        damage,
        lsn: *lsn,
        reason: floor.reason,
    })
}
