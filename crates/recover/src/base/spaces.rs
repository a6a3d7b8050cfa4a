//! Opening the tablespaces that the log is for, and checking that they fit it.

use std::path::PathBuf;
use std::sync::Arc;

use recover_datadir::{Provenance, Setup, SkipRule, StagingPlace, Tablespaces};
use recover_schema::TableName;
use recover_schema::names::names_table;

use super::{BackupNotes, Base, Stretch, lineage};
use crate::Options;
use crate::completeness::check_system_length;
use crate::error::Result;
use crate::settings::Settings;

impl Base {
    /// Whether it is a backup that was told to leave tables out.
    pub(crate) fn is_partial(&self) -> bool {
        self.is_backup() && self.backup.as_ref().is_some_and(BackupNotes::is_partial)
    }

    /// Whether its own log is an `ib_logfile0`. Only that says how new the data files are.
    pub(crate) fn has_own_ring(&self) -> bool {
        self.log.as_ref().is_some_and(|log| !log.is_archive())
    }

    /// The directory's own log, without increments or later log.
    pub(crate) fn first_stretch(&self) -> Vec<Stretch> {
        let stage = self.stages().next().filter(|_| self.marks.is_none());
        self.log.clone().zip(stage.map(|stage| stage.start..stage.survey.end)).into_iter().collect()
    }

    /// For a command that publishes nothing.
    pub(crate) fn look_at_spaces(&self, options: &Options, settings: &Settings) -> Result<Tablespaces> {
        self.open_spaces(options, settings, StagingPlace::Temporary(options.temporary_folder()), None)
    }

    pub(crate) fn open_spaces(
        &self,
        options: &Options,
        settings: &Settings,
        staging: StagingPlace,
        output: Option<PathBuf>,
    ) -> Result<Tablespaces> {
        let (locations, keys, is_backup) =
            (settings.locations.clone(), Arc::clone(&settings.keys), self.is_backup());
        let skipped = options.skip_tables.clone();
        let rule = move |name: &TableName| skipped.iter().any(|typed| names_table(typed, &name.to_string()));
        let skip_rule = (!options.skip_tables.is_empty()).then(|| Arc::new(rule) as SkipRule);
        let setup = Setup {
            locations,
            storage: options.storage.clone(),
            keys,
            staging,
            smallest_replaced: options.budget().smallest_replaced,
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
            return Err(place.refuse(format_args!(
                "the files have pages of {found} bytes, so these are not their server's settings"
            )));
        }
        if !is_backup {
            check_system_length(&spaces, self.survey(), settings.locations.system_files.last())?;
        }
        lineage::check_pages(self, &spaces)?;
        Ok(spaces)
    }
}
