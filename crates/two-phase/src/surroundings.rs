//! A directory, and the binary log that goes with it.

use std::path::Path;

use recover_config::Settings;
use recover_history::Base;
use recover_trx::TransactionSystem;

use crate::series::Series;

/// A directory after redo, and the binary log that goes with it.
pub struct Surroundings<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) base: &'a Base,
    /// Or else why there is none.
    pub(crate) series: std::result::Result<Series, String>,
}

impl<'a> Surroundings<'a> {
    /// Looks for the binary log. If there is none, that matters only once a decision or a position needs it.
    pub fn new(base: &'a Base, system: &TransactionSystem) -> Self {
        let settings = &base.settings;
        let series = Series::find(settings.request.binlog_dir.as_deref(), settings, system);
        let mut surroundings = Self { settings, base, series };
        // Offsets can coincide in a binary log that was begun anew.
        if let (Ok(given), true) =
            (&surroundings.series, settings.request.binlog_dir.is_some() && !base.goes_further())
            && let Ok(own) = Series::find(None, settings, system)
            && surroundings.is_own(&own)
            && given.replaces(&own, system)
        {
            surroundings.series = Err(format!(
                "the binary log in {} differs from the data directory's own (if it was reset after the copy was made, \
                 leave out --binlog-dir; if the directory's is a leftover, move that out of the copy)",
                given.binlog.folder.display()
            ));
        }
        surroundings
    }

    /// Whether the directory is that of a server which did not shut down.
    pub(crate) fn has_crashed(&self) -> bool {
        let base = self.base;
        base.marks.is_none() && !base.is_backup() && !base.checkpoint.is_alone_before(base.own_end)
    }

    /// Whether `series` was copied with the directory's files, and ends where they do.
    pub(crate) fn is_own(&self, series: &Series) -> bool {
        series.is_in_copy && !self.base.is_backup() && (series.binlog.is_in_use() || !self.has_crashed())
    }

    /// The folder that the definitions and the other engines' files are from.
    pub(crate) fn base_folder(&self) -> &Path {
        let increment = self.base.stages().filter_map(|stage| stage.increment.as_deref()).last();
        increment.unwrap_or(&self.settings.locations.datadir)
    }
}
