//! The tables of other engines. The log has nothing of their rows, so they stay as they are in the base.

use std::path::Path;

use recover_archive::definitions::Versions;
use recover_config::Request;
use recover_history::Moment;
use recover_schema::frm::{is_of_innodb, is_of_other_engine};
use recover_schema::names::{names_table, sql_name};

use super::state::{State, file_of};
use crate::error::{Error, Result};

/// The files in which MyISAM, Aria, CSV, ARCHIVE and MERGE keep a table.
const EXTENSIONS: [&str; 9] = ["MYD", "MYI", "MAD", "MAI", "CSV", "CSM", "ARZ", "ARM", "MRG"];
/// A warning names no more tables than this.
const MOST_NAMED: usize = 100;

fn is_of_server(name: &str) -> bool {
    ["mysql/", "sys/", "performance_schema/"].iter().any(|schema| name.starts_with(schema))
}

pub(super) fn list(mut shown: Vec<String>) -> String {
    if shown.len() > MOST_NAMED {
        let more = format!("and {} more", shown.len() - MOST_NAMED);
        shown.truncate(MOST_NAMED);
        shown.push(more);
    }
    shown.join(", ")
}

fn list_tables(names: &[String]) -> String {
    list(names.iter().map(|name| sql_name(name)).collect())
}

/// Refuses to lose a table whose rows `ALTER TABLE` has moved out of InnoDB.
pub(super) fn check_conversions(
    state: &State<'_>,
    versions: &Versions,
    moment: &Moment<'_>,
    request: &Request,
) -> Result<()> {
    for name in state.changed_tables().filter(|name| !state.tables.contains_key(*name)) {
        let Some(step) = state.steps_of(name).0.last() else { continue };
        let list = versions.of(&file_of(name, "frm"));
        // The file changes about when InnoDB drops the table, and is missing only for a moment.
        let mut last_of_innodb = None;
        for (position, version) in list.iter().enumerate().filter(|(_, version)| version.seen <= step.after) {
            if versions.content(version)?.is_some_and(|bytes| is_of_innodb(&bytes)) {
                last_of_innodb = Some(position);
            }
        }
        let following = &list[last_of_innodb.map_or(0, |position| position + 1)..];
        let skipped = usize::from(step.is_alteration && following.first().is_some_and(|it| it.is_removal()));
        let converted =
            following.get(skipped).map(|version| versions.content(version)).transpose()?.flatten();
        let is_gone_since =
            moment.divide(following).0.iter().skip(skipped).any(|version| version.is_removal());
        let has_left = match converted {
            Some(bytes) if is_of_other_engine(&bytes) => !is_gone_since,
            // The same statement has given it another name.
            _ => step.is_alteration && step.builds_nothing,
        };
        if has_left
            && request.concerns(name)
            && !request.skip_tables.iter().any(|typed| names_table(typed, name))
        {
            return Err(Error::EngineChanged { table: sql_name(name), before: step.before });
        }
    }
    Ok(())
}

/// Removes what another engine had under the name of a table that is now InnoDB's.
pub(super) fn remove_files(state: &State<'_>, name: &str) -> Result<()> {
    for extension in EXTENSIONS {
        for (found, path) in state.spaces.files().list(extension)? {
            if found.whole_table().to_string() == name {
                state.spaces.files().remove(&path);
            }
        }
    }
    Ok(())
}

pub(super) fn warn_of_unmoved(state: &State<'_>) -> Result<String> {
    let mut names = Vec::new();
    for (name, path) in state.spaces.files().list("frm")? {
        let name = name.to_string();
        if !state.tables.contains_key(&name)
            && !is_of_server(&name)
            && state
                .spaces
                .files()
                .read_start(&path, 64)?
                .is_some_and(|(_, start)| is_of_other_engine(&start))
        {
            names.push(name);
        }
    }
    let tables = if names.is_empty() {
        String::new()
    } else {
        format!(", and so do these tables of other engines: {}", list_tables(&names))
    };
    Ok(format!(
        "only InnoDB has moved past the base. Users, grants, routines and events stay as they were there{tables}"
    ))
}

/// Those that were created or renamed after the base.
pub(super) fn warn_of_absent(
    state: &State<'_>,
    versions: &Versions,
    moment: &Moment<'_>,
) -> Result<Option<String>> {
    let mut names = Vec::new();
    for (path, list) in versions.files.iter().filter(|(path, _)| path.extension() == Some("frm".as_ref())) {
        let Some(version) = moment.divide(list).0.last().filter(|version| version.seen >= state.start) else {
            continue;
        };
        let name = Path::new(path).with_extension("").to_string_lossy().into_owned();
        if state.spaces.files().read_start(path, 0)?.is_none()
            && versions.content(version)?.is_some_and(|bytes| is_of_other_engine(&bytes))
        {
            names.push(name);
        }
    }
    Ok((!names.is_empty()).then(|| {
        format!(
            "these tables of other engines are not in the base, and so are missing: {}",
            list_tables(&names)
        )
    }))
}
