//! Faults and notes, collected from all threads.

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;

use parking_lot::Mutex;
use recover_btree::Error;
use recover_format::PageNumber;
use recover_schema::decode_name;
use recover_tablespace::Problem;
use serde::Serialize;

/// Of faults, and of notes.
const MOST_LISTED: usize = 1000;

/// What a check of a directory has found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Verification {
    /// There is no fault. The notes say what that does not cover.
    pub sound: bool,
    /// Those whose allocation could be read.
    pub tablespaces: u64,
    /// Those that are allocated.
    pub pages: u64,
    /// Those whose trees were walked, the dictionary's own included.
    pub tables: u64,
    /// The first in order of file and page.
    pub faults: Vec<Fault>,
    /// How many more there are. At most 1,000 are listed.
    pub unlisted_faults: u64,
    /// What was not checked, and why.
    pub notes: Vec<String>,
    /// The same for notes.
    pub unlisted_notes: u64,
    /// Allocated pages that nothing needs, of the kinds that servers leave behind. They only take up room.
    pub leaked_pages: u64,
}

/// Something that no server leaves behind, and where it is, as far as it has a place.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Fault {
    /// The path of the data file.
    pub file: Option<String>,
    /// Counted from the start of the tablespace.
    pub page: Option<PageNumber>,
    /// `schema/table`, as InnoDB's dictionary spells it.
    pub table: Option<String>,
    /// `PRIMARY` for the clustered one.
    pub index: Option<String>,
    /// What is wrong, in words.
    pub problem: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = [
            self.file.clone(),
            self.page.map(|page| format!("page {page}")),
            self.table.as_ref().map(|table| format!("table {}", decode_name(table))),
            self.index.as_ref().map(|index| format!("index {index}")),
        ];
        let place = place.into_iter().flatten().collect::<Vec<_>>().join(", ");
        write!(formatter, "{place}{}{}", if place.is_empty() { "" } else { ": " }, self.problem)
    }
}

/// The table and index that something belongs to, as far as it has them.
#[derive(Clone, Default)]
pub(crate) struct Owner {
    table: Option<String>,
    index: Option<String>,
}

impl Owner {
    pub(crate) fn table(table: &str) -> Self {
        Self { table: Some(table.to_owned()), index: None }
    }

    pub(crate) fn index(table: &str, index: &str) -> Self {
        Self { index: Some(index.to_owned()), ..Self::table(table) }
    }

    fn fault(&self, file: Option<&Path>, page: Option<PageNumber>, problem: String) -> Fault {
        let file = file.map(|path| path.display().to_string());
        Fault { file, page, table: self.table.clone(), index: self.index.clone(), problem }
    }
}

/// Keeps the lowest items, so that the list does not depend on the order in which threads ran.
struct Capped<T> {
    listed: BTreeSet<T>,
    unlisted: u64,
}

impl<T> Default for Capped<T> {
    fn default() -> Self {
        Self { listed: BTreeSet::new(), unlisted: 0 }
    }
}

impl<T: Ord> Capped<T> {
    fn add(&mut self, item: T) {
        self.listed.insert(item);
        if self.listed.len() > MOST_LISTED {
            self.listed.pop_last();
            self.unlisted += 1;
        }
    }
}

/// How much has been looked at, as in [`Verification`].
pub(crate) struct Checked {
    pub tablespaces: u64,
    pub pages: u64,
    pub tables: u64,
}

#[derive(Default)]
pub(crate) struct Findings {
    faults: Mutex<Capped<Fault>>,
    notes: Mutex<Capped<String>>,
    leaked_pages: Mutex<u64>,
}

impl Findings {
    pub(crate) fn note(&self, note: impl ToString) {
        self.notes.lock().add(note.to_string());
    }

    /// Notes pages that are leaked for a known `cause`.
    pub(crate) fn leak(&self, file: &Path, pages: u64, cause: &str) {
        *self.leaked_pages.lock() += pages;
        self.note(format_args!("{}: {cause}; the leaked pages ({pages}) only take up room", file.display()));
    }

    /// A fault that is on no particular page.
    pub(crate) fn fault(&self, owner: &Owner, problem: impl ToString) {
        self.faults.lock().add(owner.fault(None, None, problem.to_string()));
    }

    /// Records damage as a fault, and what cannot be read here as a note.
    #[cold]
    pub(crate) fn report(&self, owner: &Owner, error: impl Into<Error>) {
        let error = error.into();
        let unchecked = || self.note(owner.fault(None, None, format!("not checked: {error}")));
        let Error::Tablespace(cause) = &error else { return unchecked() };
        let (file, page, problem) = match &*cause.0 {
            Problem::Key { .. } => return unchecked(),
            Problem::Damaged { path, page, problem, .. } => (path, page.number, problem.clone()),
            Problem::Truncated { path, page, length, .. } => {
                (path, page.number, format!("it is in use, but the file is truncated to {length} bytes"))
            }
            Problem::NewerThanLog { path, page, lsn, end, .. } => {
                (path, page.number, format!("it has LSN {lsn}, but the log ends at LSN {end}"))
            }
            Problem::BadHeader { path, problem, .. } => {
                (path, PageNumber(0), format!("it is no valid tablespace header: {problem}"))
            }
            Problem::Missing { path, space, .. } => {
                let name = path.display().to_string();
                return self.fault(owner, format_args!("its file {name} (tablespace {space}) is missing"));
            }
            other => return self.fault(owner, other),
        };
        self.faults.lock().add(owner.fault(Some(file), Some(page), problem));
    }

    /// The value of `result`, whose error is [reported](Self::report).
    pub(crate) fn accept<T>(&self, owner: &Owner, result: Result<T, impl Into<Error>>) -> Option<T> {
        result.map_err(|error| self.report(owner, error)).ok()
    }

    pub(crate) fn finish(self, Checked { tablespaces, pages, tables }: Checked) -> Verification {
        let faults = self.faults.into_inner();
        let notes = self.notes.into_inner();
        Verification {
            sound: faults.listed.is_empty(),
            tablespaces,
            pages,
            tables,
            faults: faults.listed.into_iter().collect(),
            unlisted_faults: faults.unlisted,
            notes: notes.listed.into_iter().collect(),
            unlisted_notes: notes.unlisted,
            leaked_pages: self.leaked_pages.into_inner(),
        }
    }
}
