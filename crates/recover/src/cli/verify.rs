//! `recover verify`.

use recover::verify::{Verification, verify};
use recover_schema::decode_name;

use crate::failure::Failure;
use crate::flags::Common;
use crate::meter::Meter;
use crate::print::{self, counted};

/// Returns the exit code.
pub(crate) fn run(flags: &Common) -> Result<u8, Failure> {
    let verification = verify(&flags.options(), &Meter::new(&flags.basic))?;
    if flags.basic.json { print::json(&verification) } else { print::lines(&describe(&verification)) }?;
    Ok(if verification.sound { 0 } else { crate::FAILED })
}

fn describe(verification: &Verification) -> Vec<String> {
    let Verification { faults, unlisted_faults, notes, unlisted_notes, .. } = verification;
    let more = |count: u64, noun| (count > 0).then(|| format!("… and {}", counted(count, noun)));
    let mut lines: Vec<_> = faults.iter().map(|fault| format!("Fault: {fault}")).collect();
    lines.extend(more(*unlisted_faults, "more fault"));
    lines.extend(notes.iter().map(|note| format!("Note: {}", with_sql_name(note))));
    lines.extend(more(*unlisted_notes, "more note"));
    let verdict = match faults.len() as u64 + unlisted_faults {
        0 => "no fault".to_owned(),
        count => counted(count, "fault"),
    };
    lines.push(format!(
        "Found {verdict} in {}, {} and {}. Nothing was changed.",
        counted(verification.tablespaces, "tablespace"),
        counted(verification.tables, "table"),
        counted(verification.pages, "allocated page"),
    ));
    lines
}

/// A note on a table starts with its name in the file name encoding, which has no comma or colon.
fn with_sql_name(note: &str) -> String {
    match note.find([',', ':']) {
        Some(end) if note.starts_with("table ") => decode_name(&note[..end]) + &note[end..],
        _ => note.to_owned(),
    }
}
