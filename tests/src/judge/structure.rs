//! What `recover verify` says of a result, held against what it says of the server's.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::Crash;
use crate::binary::{Run, number_after};

#[derive(Debug, Deserialize)]
pub(crate) struct Structure {
    pub faults: Vec<Fault>,
    leaked_pages: u64,
    notes: Vec<String>,
}

#[derive(Deserialize)]
pub(crate) struct Fault {
    file: Option<String>,
    page: Option<u32>,
    table: Option<String>,
    index: Option<String>,
    problem: String,
}

impl Structure {
    pub(crate) fn of(crash: &Crash, datadir: &Path) -> Result<Self> {
        Self::read(&crash.run_command(datadir, &["verify", "--json"])?, datadir)
    }

    /// From a run of `verify --json` on `datadir`.
    pub(crate) fn read(run: &Run, datadir: &Path) -> Result<Self> {
        let text = run.stdout.replace(&*datadir.to_string_lossy(), "");
        let structure: Self = serde_json::from_str(&text).with_context(|| format!("{run:?}"))?;
        ensure!(run.code == Some(i32::from(!structure.faults.is_empty())), "{run:?}");
        Ok(structure)
    }

    /// The ids of the indexes that the server has yet to free.
    pub(crate) fn dropped_indexes(&self) -> Vec<u64> {
        let notes = self.notes.iter().filter(|note| note.contains("being built or dropped"));
        notes.filter_map(|note| number_after(note, "the index with id ")).collect()
    }

    /// The faults that `other` does not have in the same place.
    pub(crate) fn faults_beyond(&self, other: &Self) -> Vec<&Fault> {
        let is_shared =
            |fault: &Fault| other.faults.iter().any(|theirs| theirs.identity() == fault.identity());
        self.faults.iter().filter(|fault| !is_shared(fault)).collect()
    }

    /// `verify` only notes the kinds of leak that servers leave. Recovery must not add to them.
    pub(crate) fn check_leaks(&self, crash: &Crash, servers_result: &Path) -> Result<()> {
        let ours = self.leaked_pages;
        // The server may have dropped the table that had them, so the input counts too.
        let is_shared = ours == 0
            || ours <= Self::of(crash, servers_result)?.leaked_pages
            || ours <= Self::of(crash, &crash.copy_for_server("input")?)?.leaked_pages;
        ensure!(is_shared, "we leak {ours} pages, more than the input or the server's result");
        Ok(())
    }
}

impl Fault {
    /// Without the numbers in its words: the end of the log and the counts of rows move on in a recovery.
    fn identity(&self) -> impl PartialEq {
        let words = self.problem.replace(|character: char| character.is_ascii_digit(), "");
        (&self.file, self.page, &self.table, &self.index, words)
    }
}

impl fmt::Debug for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let page = self.page.map(|page| format!("page {page}"));
        let place = [&self.file, &page, &self.table, &self.index].into_iter().flatten();
        place.into_iter().try_for_each(|part| write!(formatter, "{part}: "))?;
        formatter.write_str(&self.problem)
    }
}
