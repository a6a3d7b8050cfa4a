//! Keeping the server's definition files in step with InnoDB's dictionary. Redo has no record of them.

mod frm;
mod loading;
mod restore;
mod timeline;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use recover_buffer_pool::BufferPool;
use recover_dictionary::{Dictionary, Shape, TableRow};
use recover_format::{Lsn, TableId};
use recover_tablespace::Tablespaces;

pub(crate) use timeline::{Timeline, is_intermediate};

use crate::Options;
use crate::archive::definitions::Versions;
use crate::base::Base;
use crate::error::{Cause, Result};
use frm::Frm;
use timeline::{Step, visible_name};

/// What InnoDB has under one of the names that the user knows.
struct Stored {
    shape: Shape,
    partitions: usize,
    vector_indexes: usize,
}

impl Stored {
    /// `None` if the file is no definition of this table, and otherwise how many details differ.
    fn distance(&self, frm: &[u8]) -> Option<usize> {
        let partitions_differ = frm::declared_partitions(frm) != self.partitions;
        Some(Frm::parse(frm)?.distance(&self.shape, self.vector_indexes)? + usize::from(partitions_differ))
    }
}

/// The dictionary at the LSN reached, and how it got there.
struct State<'a> {
    spaces: &'a Tablespaces,
    dictionary: Dictionary<'a>,
    tables: BTreeMap<String, Vec<TableRow>>,
    steps: BTreeMap<String, Vec<Step>>,
    /// Where the directory stood, and where it stands.
    start: Lsn,
    reached: Lsn,
}

fn file_of(name: &str, extension: &str) -> PathBuf {
    Path::new(name).with_added_extension(extension)
}

impl State<'_> {
    fn stored(&self, name: &str) -> Result<Option<Stored>> {
        let rows = self.tables.get(name).map_or(&[][..], Vec::as_slice);
        let has = |row: &TableRow, mark: &[u8; 3]| {
            row.name.windows(3).any(|window| window.eq_ignore_ascii_case(mark))
        };
        let Some(first) = rows.iter().find(|row| !has(row, b"#i#")) else { return Ok(None) };
        let count = |mark| rows.iter().filter(|row| has(row, mark)).count();
        Ok(Some(Stored {
            shape: self.dictionary.shape(first)?,
            partitions: count(b"#P#"),
            vector_indexes: count(b"#i#"),
        }))
    }

    /// The commits that changed a table up to the LSN reached, and those after it.
    fn steps_of(&self, name: &str) -> (&[Step], &[Step]) {
        let steps = self.steps.get(name).map_or(&[][..], Vec::as_slice);
        steps.split_at(steps.partition_point(|step| step.after <= self.reached))
    }

    fn changed_tables(&self) -> impl Iterator<Item = &String> {
        self.steps.keys().filter(|name| !self.steps_of(name).0.is_empty())
    }

    /// Whether the directory's own `.frm` file describes what InnoDB has.
    fn is_in_step(&self, name: &str) -> Result<bool> {
        Ok(match (self.stored(name)?, self.spaces.read_file(&file_of(name, "frm"))?) {
            (Some(stored), Some(frm)) => stored.distance(&frm).is_some(),
            (Some(_), None) => false,
            (None, frm) => !frm.is_some_and(|frm| frm::is_of_innodb(&frm)),
        })
    }
}

/// Reads the DDL of a run that does not simply end where the directory's own log does, and refuses what
/// cannot be restored at all. `spaces` are the files before redo.
pub(crate) fn survey(options: &Options, base: &Base, spaces: &Tablespaces) -> Result<Option<Timeline>> {
    let reached = base.survey().reached;
    if reached == base.own_end {
        return Ok(None);
    }
    let timeline = Timeline::read(base, spaces, options.budget().log_chunk)?;
    if let Some((table, before)) = timeline.first_import(base.own_end..reached) {
        return Err(Cause::Import { table, before });
    }
    match timeline
        .unfinished_statement(base.own_end, reached)
        .filter(|_| base.goes_further() && !options.accept_stale_definitions)
    {
        Some((table, before, after)) => Err(Cause::InsideDdl { table, reached, before, after }),
        None => Ok(Some(timeline)),
    }
}

/// Brings the definition files to the LSN reached, or refuses. Returns warnings.
pub(crate) fn settle(
    options: &Options,
    base: &Base,
    timeline: &Timeline,
    pool: &BufferPool<'_>,
) -> Result<Vec<String>> {
    let (spaces, dictionary) = (pool.spaces(), Dictionary::open(pool)?);
    let current: BTreeMap<TableId, _> =
        dictionary.all_tables()?.into_iter().map(|row| (row.id, row)).collect();
    let start = if base.goes_further() { base.own_end } else { Lsn(0) };
    let mut state = State {
        spaces,
        dictionary,
        tables: BTreeMap::new(),
        steps: timeline.steps(start, &current),
        start,
        reached: base.survey().reached,
    };
    for (name, row) in current.into_values().filter_map(|row| Some((visible_name(&row.name)?, row))) {
        state.tables.entry(name).or_default().push(row);
    }
    if base.goes_further() && base.stops_early() && !options.accept_stale_definitions {
        loading::check(&state, timeline, base, options.budget().log_chunk)?;
    }
    let (mut stale, mut doubtful, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
    if base.goes_further() {
        // Its entries are for statements of the base's time.
        spaces.set_file(Path::new("ddl_recovery.log"), None)?;
        stale = match options.log_dir.as_deref().map(Versions::read).transpose()?.flatten() {
            Some(versions) => restore::restore(&state, &versions, options, &mut warnings)?,
            None => state.changed_tables().cloned().collect(),
        };
    } else {
        // The files are from the end of the log or, if the log was put beside them, from its start.
        for name in state.steps.keys().filter(|name| !state.steps_of(name).1.is_empty()) {
            if !state.is_in_step(name)? {
                let is_surely_later =
                    state.steps_of(name).0.is_empty() && state.tables.contains_key(name) && options.rollback;
                if is_surely_later { &mut stale } else { &mut doubtful }.push(name.clone());
            }
        }
    }
    if !stale.is_empty() && !options.accept_stale_definitions {
        return Err(Cause::StaleDefinitions { tables: stale, reached: state.reached });
    }
    let warn = |name| {
        format!(
            "the definition file of {name} does not match the table at LSN {}; put the right .frm file in its place",
            state.reached
        )
    };
    warnings.extend(stale.into_iter().chain(doubtful).map(warn));
    Ok(warnings)
}
