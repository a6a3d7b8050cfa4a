//! Keeping the server's definition files in step with InnoDB's dictionary. Redo has no record of them.

mod engines;
pub(crate) mod moment;
mod restore;
mod unwatched;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use recover_buffer_pool::BufferPool;
use recover_datadir::Tablespaces;
use recover_dictionary::{Dictionary, TableRow};
use recover_format::{Lsn, TableId};
use recover_schema::Shape;
use recover_schema::frm::{self, Frm};
use recover_schema::names::{sql_name, visible_name};

use crate::attempt::Attempt;
use crate::error::{Cause, Result};
use crate::history::{Split, Step, find_loads, undo_change};

/// What InnoDB has under one of the names that the user knows.
struct Stored {
    shape: Shape,
    partitions: usize,
    vector_indexes: usize,
}

impl Stored {
    /// `rows` are the table's, or those of its partitions.
    fn read(dictionary: &Dictionary<'_>, rows: &[TableRow]) -> Result<Option<Self>> {
        let has = |row: &TableRow, mark: &[u8; 3]| {
            row.name.windows(3).any(|window| window.eq_ignore_ascii_case(mark))
        };
        let Some(first) = rows.iter().find(|row| !has(row, b"#i#")) else { return Ok(None) };
        let count = |mark| rows.iter().filter(|row| has(row, mark)).count();
        let shape = dictionary.shape(first)?;
        Ok(Some(Self { shape, partitions: count(b"#P#"), vector_indexes: count(b"#i#") }))
    }

    /// `None` if the file is no definition of this table.
    fn distance(&self, frm: &[u8]) -> Option<Distance> {
        Some(Distance {
            columns: Frm::parse(frm)?.distance(&self.shape, self.vector_indexes)?,
            partitions_differ: frm::declared_partitions(frm) != self.partitions,
        })
    }

    fn fits(&self, frm: &[u8]) -> bool {
        self.distance(frm).is_some_and(|distance| distance.columns == 0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Distance {
    /// How many differ in type.
    columns: usize,
    /// Only a hint, since they are counted in text.
    partitions_differ: bool,
}

/// Whether an `.frm` file has the columns and indexes of the table that `rows` are for.
pub(crate) fn fits_dictionary(dictionary: &Dictionary<'_>, rows: &[TableRow], frm: &[u8]) -> Result<bool> {
    Ok(Stored::read(dictionary, rows)?.is_none_or(|stored| stored.fits(frm)))
}

/// False only if the file can be read, and no server would open that table with it.
pub(crate) fn describes_columns(dictionary: &Dictionary<'_>, rows: &[TableRow], frm: &[u8]) -> Result<bool> {
    let Some(frm) = Frm::parse(frm) else { return Ok(true) };
    Ok(Stored::read(dictionary, rows)?.is_none_or(|stored| frm.has_columns(&stored.shape)))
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
        Stored::read(&self.dictionary, self.tables.get(name).map_or(&[], Vec::as_slice))
    }

    /// The statements that changed a table up to the LSN reached, and those after it.
    fn steps_of(&self, name: &str) -> (&[Step], &[Step]) {
        let steps = self.steps.get(name).map_or(&[][..], Vec::as_slice);
        steps.split_at(steps.partition_point(|step| step.after <= self.reached))
    }

    fn changed_tables(&self) -> impl Iterator<Item = &String> {
        self.steps.keys().filter(|name| !self.steps_of(name).0.is_empty())
    }

    /// Whether the directory's own `.frm` file describes what InnoDB has.
    fn is_in_step(&self, name: &str) -> Result<bool> {
        Ok(match (self.stored(name)?, self.spaces.files().read(&file_of(name, "frm"))?) {
            (Some(stored), Some(frm)) => stored.fits(&frm),
            (Some(_), None) => false,
            (None, frm) => !frm.is_some_and(|frm| frm::is_of_innodb(&frm)),
        })
    }
}

/// Refuses a restore from later log that would split a statement, or cross a change of undo tablespaces.
pub(crate) fn check_target(attempt: &Attempt<'_>) -> Result<()> {
    let Attempt { options, base, .. } = *attempt;
    let (reached, chunk_size) = (base.survey().reached, options.budget().log_chunk);
    if !base.goes_further() {
        return Ok(());
    }
    if let Some(refusal) = undo_change::find(base, chunk_size)? {
        return Err(refusal);
    }
    if options.accept_stale_definitions {
        return Ok(());
    }
    let timeline = attempt.timeline()?;
    let mut split = timeline.split_at(base.own_end, reached);
    if split.is_none() && base.stops_early() {
        let loads = find_loads(timeline, base, reached, chunk_size)?;
        let before = loads.iter().map(|load| timeline.safe_before(base.own_end, load.before)).min();
        split = loads.into_iter().max_by_key(|load| load.after);
        split = split.zip(before).map(|(split, before)| Split { before, ..split });
    }
    match split {
        Some(Split { table, before, after }) => {
            Err(Cause::InsideDdl { table: sql_name(&table), reached, before, after })
        }
        None => Ok(()),
    }
}

/// Brings the definition files to the LSN reached, or refuses. Returns warnings.
pub(crate) fn settle(attempt: &Attempt<'_>, pool: &BufferPool<'_>) -> Result<Vec<String>> {
    let Attempt { options, base, spaces, .. } = *attempt;
    let reached = base.survey().reached;
    if reached == base.own_end {
        return Ok(Vec::new());
    }
    let (timeline, dictionary) = (attempt.timeline()?, Dictionary::open(pool)?);
    let current: BTreeMap<TableId, _> =
        dictionary.all_tables()?.into_iter().map(|row| (row.id, row)).collect();
    let start = if base.goes_further() { base.own_end } else { Lsn(0) };
    let steps = timeline.steps(start, &current);
    let mut state = State { spaces, dictionary, tables: BTreeMap::new(), steps, start, reached };
    for (name, row) in current.into_values().filter_map(|row| Some((visible_name(&row.name)?, row))) {
        state.tables.entry(name).or_default().push(row);
    }
    let (mut stale, mut doubtful, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
    if base.goes_further() {
        // Its entries are for statements of the base's time.
        spaces.files().set(Path::new(recover_schema::ddl_log::FILE_NAME), None)?;
        let doubts = match &timeline.versions {
            Some(versions) => unwatched::in_archive(&state, versions)?,
            None => unwatched::without_archive(&state, options.log_dir.as_deref(), options.target)?,
        };
        warnings.extend(doubts.warning);
        stale = match &timeline.versions {
            Some(versions) => {
                let moment = moment::Moment::new(options.target, reached, timeline);
                engines::check_conversions(&state, versions, &moment, options)?;
                let stale = restore::restore(&state, versions, &moment, options, &mut warnings)?;
                warnings.extend(engines::warn_of_absent(&state, versions, &moment)?);
                stale
            }
            None => state.changed_tables().cloned().collect(),
        };
        stale.extend(doubts.tables);
        stale.sort();
        stale.dedup();
        warnings.push(engines::warn_of_unmoved(&state)?);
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
        return Err(Cause::StaleDefinitions { tables: stale, reached });
    }
    for name in stale.into_iter().chain(doubtful) {
        warnings.push(format!(
            "the definition file of {} does not match the table at LSN {reached}; put the right .frm file in its place",
            recover_schema::decode_name(&name)
        ));
    }
    if let Some(next) = timeline.doubt_at(reached).filter(|_| base.goes_further()) {
        let table = next.lost().next().map(|name| sql_name(name)).unwrap_or_default();
        warnings.push(format!(
            "another table was dropped or renamed just before {table}, and the archive does not tell whether in the \
             same statement. If so, the result has half of it; recover trx shows where to stop before both"
        ));
    }
    Ok(warnings)
}
