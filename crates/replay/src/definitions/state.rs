//! What the definition files must be brought in step with.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use recover_datadir::Tablespaces;
use recover_dictionary::{Dictionary, TableRow};
use recover_format::Lsn;
use recover_history::Step;
use recover_schema::frm;

use super::stored::Stored;
use crate::error::Result;

/// The dictionary at the LSN reached, and how it got there.
pub(super) struct State<'a> {
    pub spaces: &'a Tablespaces,
    pub dictionary: Dictionary<'a>,
    pub tables: BTreeMap<String, Vec<TableRow>>,
    pub steps: BTreeMap<String, Vec<Step>>,
    /// Where the directory stood, and where it stands.
    pub start: Lsn,
    pub reached: Lsn,
}

pub(super) fn file_of(name: &str, extension: &str) -> PathBuf {
    Path::new(name).with_added_extension(extension)
}

impl State<'_> {
    pub(super) fn stored(&self, name: &str) -> Result<Option<Stored>> {
        Stored::read(&self.dictionary, self.tables.get(name).map_or(&[], Vec::as_slice))
    }

    /// The statements that changed a table up to the LSN reached, and those after it.
    pub(super) fn steps_of(&self, name: &str) -> (&[Step], &[Step]) {
        let steps = self.steps.get(name).map_or(&[][..], Vec::as_slice);
        steps.split_at(steps.partition_point(|step| step.after <= self.reached))
    }

    pub(super) fn changed_tables(&self) -> impl Iterator<Item = &String> {
        self.steps.keys().filter(|name| !self.steps_of(name).0.is_empty())
    }

    /// Whether the directory's own `.frm` file describes what InnoDB has.
    pub(super) fn is_in_step(&self, name: &str) -> Result<bool> {
        Ok(match (self.stored(name)?, self.spaces.files().read(&file_of(name, "frm"))?) {
            (Some(stored), Some(frm)) => stored.fits(&frm),
            (Some(_), None) => false,
            (None, frm) => !frm.is_some_and(|frm| frm::is_of_innodb(&frm)),
        })
    }
}
