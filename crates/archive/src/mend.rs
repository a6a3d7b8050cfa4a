//! Taking false log out of an archive, with all that its side files say of it.

use std::path::Path;

use recover_config::Settings;
use recover_format::Lsn;
use recover_log::Repair;
use serde_json::{Map, Value};

use crate::error::Result;
use crate::{definitions, side_file, times};

/// Holds the archive in `folder` against the server's ring. Returns how many bytes were false.
pub(crate) fn mend(settings: &Settings, folder: &Path) -> Result<u64> {
    let storage = &settings.storage;
    let checked = times::checked_lsn(folder)?;
    let repairs = Repair::find(storage, &settings.locations.log_file(), folder, &settings.keys, checked)?;
    if repairs.is_empty() {
        return Ok(0);
    }
    // The log comes last, so that after an interruption the same is found again.
    times::forget(storage, folder, |lsn| find_false(&repairs, lsn).is_some())?;
    side_file::rewrite(storage, &folder.join(definitions::LIST), |version| Some(widen(version, &repairs)))?;
    for repair in &repairs {
        repair.apply(storage, folder)?;
    }
    Ok(repairs.iter().map(|repair| repair.range.end - repair.range.start).sum())
}

/// The repair of the false log whose reading has led to `lsn`.
fn find_false(repairs: &[Repair], lsn: Lsn) -> Option<&Repair> {
    repairs.iter().find(|repair| repair.range.start < lsn && (lsn <= repair.range.end || repair.is_at_end()))
}

/// A definition changed between two LSNs. False ones give way to the nearest that surely hold.
fn widen(mut version: Map<String, Value>, repairs: &[Repair]) -> Map<String, Value> {
    let repair_of = |value: &Value| find_false(repairs, Lsn(value.as_u64()?));
    if let Some(after) = version.get_mut("after")
        && let Some(repair) = repair_of(after)
    {
        *after = repair.range.start.0.into();
    }
    if let Some(seen) = version.get_mut("seen")
        && let Some(repair) = repair_of(seen)
    {
        *seen = if repair.is_at_end() { repair.server } else { repair.range.end }.0.into();
    }
    version
}
