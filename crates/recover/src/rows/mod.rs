//! Rows without a server: whole tables, and what one transaction did. These only read the directory.

mod revert;
mod transaction;

use std::io::Write;
use std::path::Path;

use recover_config::{Request, Settings, Target};
pub use recover_rows::{Dump, Format, ShowAs, Summary, WrittenTable};
pub use revert::revert;
pub use transaction::show;

use crate::cause::Cause;
use crate::run::read_state;
use crate::{Error, ErrorKind, Options, Progress, view};

fn for_reading(settings: &Settings, tables: &[String]) -> Settings {
    settings.asking(Request { reading: Some(tables.to_vec()), rollback: true, ..settings.request.clone() })
}

/// Writes the committed rows at the target of `options` to `out`, or to the folder that `dump` names.
pub fn dump(
    options: &Options,
    dump: &Dump,
    out: &mut (dyn Write + Send),
    progress: &dyn Progress,
) -> Result<Summary, Error> {
    view::look(options, |settings| {
        let mut has_begun = false;
        let outcome = read_state(&for_reading(settings, &dump.tables), progress, |_, state| {
            has_begun = true;
            recover_rows::dump(state, dump, out).map_err(Cause::of_rows)
        });
        let cause = match outcome {
            Ok((summary, warnings)) => return Ok(with_warnings(summary, warnings)),
            Err(cause) => cause,
        };
        // The files alone are at no target, and a missing key hides them too.
        let is_harmed =
            matches!(ErrorKind::of(&cause), ErrorKind::Missing | ErrorKind::Damaged | ErrorKind::Mismatch);
        let wants_files = settings.request.target == Target::End && settings.request.log_dir.is_none();
        if !is_harmed
            || dump.salvage && (has_begun || !wants_files || !settings.request.incremental_dirs.is_empty())
        {
            Err(cause)
        } else if dump.salvage {
            recover_rows::dump_lone_files(settings, dump, &cause.to_string(), out).map_err(Cause::of_rows)
        } else {
            Err(Cause::Explained(
                cause.into(),
                "With --salvage, dump writes what can still be read".to_owned(),
            ))
        }
    })
}

/// Writes `.ibd`, `.cfg` and `.frm` files of `tables` at the target of `options` into the new folder `to`.
pub fn export(
    options: &Options,
    tables: &[String],
    to: &Path,
    progress: &dyn Progress,
) -> Result<Summary, Error> {
    view::look(options, |settings| {
        let (summary, warnings) = read_state(&for_reading(settings, tables), progress, |_, state| {
            recover_rows::export(state, tables, to).map_err(Cause::of_rows)
        })?;
        Ok(with_warnings(summary, warnings))
    })
}

fn with_warnings(mut summary: Summary, warnings: Vec<String>) -> Summary {
    summary.warnings.extend(warnings);
    summary
}
