//! Definition files that changed while no archiver was looking.
//!
//! Views, triggers and some `ALTER TABLE`s leave nothing in the log, so nothing then tells on which side of the
//! target they lie.

use std::path::{Path, PathBuf};

use recover_archive::definitions::{LONGEST, Versions, is_definition};
use recover_config::Target;
use recover_schema::decode_name;
use recover_storage::{list_schema_files, read_small_file};

use super::engines::list;
use super::state::State;
use crate::error::Result;

/// What may be from the wrong side of the target.
#[derive(Default)]
pub(super) struct Doubts {
    /// InnoDB's tables, whose rows could be misread. They are refused.
    pub tables: Vec<String>,
    pub warning: Option<String>,
}

/// The InnoDB table that `path` is the `.frm` file of.
fn table_of(state: &State<'_>, path: &Path) -> Option<String> {
    let name = path.to_str()?.strip_suffix(".frm")?;
    state.tables.contains_key(name).then(|| name.to_owned())
}

fn show(paths: &[PathBuf]) -> String {
    list(paths.iter().map(|path| decode_name(&path.to_string_lossy())).collect())
}

/// For a target in a stretch of log that the archiver has copied only later. Call this before any file is set.
pub(super) fn in_archive(state: &State<'_>, versions: &Versions) -> Result<Doubts> {
    let mut doubts = Doubts::default();
    let mut paths = Vec::new();
    for (path, all) in &versions.files {
        let Some(position) = all.iter().position(|version| {
            version.unwatched && version.after <= state.reached && state.reached < version.seen
        }) else {
            continue;
        };
        let version = &all[position];
        let before = match all[..position].last().filter(|previous| previous.seen >= state.start) {
            Some(previous) => versions.content(previous)?,
            None => state.spaces.files().read(path)?,
        };
        if before == versions.content(version)? {
            continue;
        }
        // A single statement in the log most likely is the change, and has its place.
        let is_explained = |name: &String| {
            let window = version.after.max(state.start)..=version.seen;
            state.steps.get(name).into_iter().flatten().filter(|step| window.contains(&step.after)).count()
                == 1
        };
        // Where the archiver stopped, no row can have been written under the new definition yet.
        if version.after < state.reached {
            doubts.tables.extend(table_of(state, path).filter(|name| !is_explained(name)));
        }
        paths.push(path.clone());
    }
    doubts.warning = (!paths.is_empty()).then(|| {
        format!(
            "the archiver was not running at LSN {}, and these files changed before it ran again; check that they are as \
             you want them: {}",
            state.reached,
            show(&paths)
        )
    });
    Ok(doubts)
}

/// For later log without an archive of definitions. `folder` has that log, and may be a whole data directory.
pub(super) fn without_archive(state: &State<'_>, folder: Option<&Path>, target: Target) -> Result<Doubts> {
    let mut doubts = Doubts::default();
    let mut paths = Vec::new();
    if let Some(folder) = folder {
        for path in list_schema_files(folder) {
            if is_definition(&path)
                && read_small_file(&folder.join(&path), LONGEST).ok() != state.spaces.files().read(&path)?
            {
                paths.push(path);
            }
        }
    }
    paths.sort();
    if target == Target::End {
        doubts.tables.extend(paths.iter().filter_map(|path| table_of(state, path)));
    }
    let mut warning =
        "no archive has the .frm files, so views, triggers and what ALTER TABLE changes in such a \
                       file alone, such as a default or the values of an ENUM, stay as in the base"
            .to_owned();
    if !paths.is_empty() {
        warning += &format!(". These differ in --log-dir: {}", show(&paths));
    }
    doubts.warning = Some(warning);
    Ok(doubts)
}
