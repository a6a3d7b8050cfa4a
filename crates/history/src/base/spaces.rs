//! Opening the tablespaces that the log is for, and checking that they fit it.

use std::path::PathBuf;
use std::sync::Arc;

use recover_datadir::{Provenance, Setup, SkipRule, StagingPlace, Tablespaces};
use recover_format::SpaceId;
use recover_log::Survey;
use recover_schema::TableName;
use recover_schema::names::names_table;

use super::{BackupNotes, Base, lineage};
use crate::error::{Error, Result};
use crate::timeline::Stretch;

impl Base {
    /// Whether it is a backup that was told to leave tables out.
    pub fn is_partial(&self) -> bool {
        self.is_backup() && self.backup.as_ref().is_some_and(BackupNotes::is_partial)
    }

    /// Whether its own log is an `ib_logfile0`. Only that says how new the data files are.
    pub fn has_own_ring(&self) -> bool {
        self.log.as_ref().is_some_and(|log| !log.is_archive())
    }

    /// The directory's own log, without increments or later log.
    pub fn first_stretch(&self) -> Vec<Stretch> {
        let stage = self.stages().next().filter(|_| self.marks.is_none());
        self.log.clone().zip(stage.map(|stage| stage.start..stage.survey.end)).into_iter().collect()
    }

    /// For a command that publishes nothing.
    pub fn look_at_spaces(&self) -> Result<Tablespaces> {
        self.open_spaces(StagingPlace::Temporary(self.settings.temporary_folder.clone()), None)
    }

    /// The files before redo. Changed pages go to `staging`, and `output` is where the result will be, if not in place.
    pub fn open_spaces(&self, staging: StagingPlace, output: Option<PathBuf>) -> Result<Tablespaces> {
        let settings = &self.settings;
        let locations = settings.locations.clone();
        let keys = Arc::clone(&settings.keys);
        let is_backup = self.is_backup();
        let skipped = settings.request.skip_tables.clone();
        let rule = move |name: &TableName| skipped.iter().any(|typed| names_table(typed, &name.to_string()));
        let skip_rule = (!settings.request.skip_tables.is_empty()).then(|| Arc::new(rule) as SkipRule);
        let setup = Setup {
            locations,
            storage: settings.storage.clone(),
            keys,
            staging,
            smallest_replaced: settings.budget.smallest_replaced,
            output,
            provenance: Provenance {
                is_backup,
                is_recovered: self.marks.is_some(),
                is_partial: self.is_partial(),
                end: self.own_end,
            },
            skip_rule,
        };
        let spaces = Tablespaces::open(
            setup,
            self.checkpoint.lsn..=self.survey().reached,
            self.survey().end.max(self.page_lsn()),
        )?;
        let found = spaces.page_size().bytes() as u64;
        if let Some((_, place)) = settings.page_size.as_ref().filter(|(size, _)| *size != found) {
            return Err(place
                .refuse(format_args!(
                    "the files have pages of {found} bytes, so these are not their server's settings"
                ))
                .into());
        }
        if !is_backup {
            check_system_length(&spaces, self.survey(), settings.locations.system_files.last())?;
        }
        lineage::check_pages(self, &spaces)?;
        Ok(spaces)
    }
}

/// The server extends the system tablespace before it says so, so a shortfall means a missing file.
/// Call this before redo.
fn check_system_length(
    spaces: &Tablespaces,
    survey: &Survey,
    last: Option<&std::path::PathBuf>,
) -> Result<()> {
    let system = spaces.space(SpaceId::SYSTEM)?;
    let expected = system.size();
    let found = system.pages_on_disk()?;
    if found < expected && !survey.trims.iter().any(|trim| trim.space == SpaceId::SYSTEM) {
        return Err(Error::ShortSystemTablespace {
            last: last.cloned().unwrap_or_default(),
            expected,
            found,
        });
    }
    Ok(())
}
