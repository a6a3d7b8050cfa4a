//! What there is to apply: the directory's own log, any increments, and any later log.

mod backup;
mod ending;
mod later;
mod lineage;
mod own_log;
mod reading;
mod spaces;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

pub use backup::{BackupNotes, BackupPages};
pub use own_log::Marks;
use recover_config::Settings;
use recover_format::Lsn;
use recover_log::{Checkpoint, Log, Survey};

use crate::error::{Error, Result};
use crate::timeline::{Stretch, Timeline};

/// Log to apply, after the increment that it belongs to, if any.
pub struct Stage {
    /// The folder of that increment.
    pub increment: Option<PathBuf>,
    /// Where its redo starts.
    pub start: Lsn,
    /// What its log holds.
    pub survey: Survey,
}

/// Where reading is to stop.
#[derive(Clone, Copy)]
pub enum Until {
    /// At the end of the log. Damage or a gap on the way is refused.
    End,
    /// At this LSN. What lies beyond may be damaged.
    Lsn(Lsn),
    /// At the end, or at any damage or gap, which is only noted.
    Obstacle,
}

/// A directory with all the log that goes with it, surveyed up to a target.
pub struct Base {
    /// What it was read by, and what all later phases go by.
    pub settings: Settings,
    /// The LSN to stop at, unless that is the end.
    pub target: Option<Lsn>,
    timeline: OnceLock<Timeline>,
    /// The directory's own log, if it has one.
    pub log: Option<Arc<Log>>,
    /// Where redo starts.
    pub checkpoint: Checkpoint,
    /// Set if the log is one that we wrote and no server has added to.
    pub marks: Option<Marks>,
    /// Those of the backup, or of its last increment.
    pub backup: Option<BackupNotes>,
    earlier_stages: Vec<Stage>,
    last_stage: Stage,
    /// Where the directory stands without later log.
    pub own_end: Lsn,
    /// All the log of the last stage, also beyond the target.
    pub stretches: Vec<Stretch>,
    /// The logs in `--log-dir`.
    later_logs: Vec<Arc<Log>>,
    /// What keeps the log from being read further.
    pub obstacle: Option<Error>,
    /// Whether a server would find nothing to redo in the directory as it is.
    was_clean: bool,
    /// What the user should know of the log that is applied.
    pub warnings: Vec<String>,
}

impl Base {
    /// The DDL in the log. The first call reads the whole log again, so an ordinary crash makes none.
    pub fn timeline(&self) -> Result<&Timeline> {
        if let Some(timeline) = self.timeline.get() {
            return Ok(timeline);
        }
        let timeline = Timeline::read(&self.stretches, &self.look_at_spaces()?, &self.settings)?;
        Ok(self.timeline.get_or_init(|| timeline))
    }

    /// Oldest first. There is at least one.
    pub fn stages(&self) -> impl Iterator<Item = &Stage> {
        self.earlier_stages.iter().chain([&self.last_stage])
    }

    /// That of the last stage, which has the target.
    pub fn survey(&self) -> &Survey {
        &self.last_stage.survey
    }

    /// No page is newer once redo is done. An earlier rollback has put pages one beyond the log.
    pub fn page_lsn(&self) -> Lsn {
        self.survey().reached + u64::from(self.marks.is_some_and(|marks| marks.is_final))
    }

    /// Whether the directory's own log is one of `mariadb-backup`, on which no server has been started.
    pub fn is_backup(&self) -> bool {
        self.log.as_ref().is_some_and(|log| log.header().is_backup())
    }

    /// Whether it is a directory of MariaDB 10.5 to 10.7, whose log is in blocks.
    pub fn has_blocks(&self) -> bool {
        self.log.as_ref().or(self.later_logs.first()).is_some_and(|log| log.has_blocks())
    }

    /// Whether there is log beyond where redo stops, readable or not.
    pub fn stops_early(&self) -> bool {
        self.obstacle.is_some() || self.survey().reached < self.survey().end
    }

    /// Whether later log takes the directory beyond its own.
    pub fn goes_further(&self) -> bool {
        self.survey().reached > self.own_end
    }

    /// Whether the server went on after the point that redo reaches, so that its binary log is from the future.
    pub fn is_cut(&self) -> bool {
        let has_later_log = !self.later_logs.is_empty();
        let was_cut =
            self.marks.map_or(self.is_backup(), |marks| marks.is_cut || !self.earlier_stages.is_empty());
        self.stops_early() || (was_cut && !has_later_log)
    }

    /// Whether the directory needs no redo, and no new log.
    pub fn is_clean(&self) -> bool {
        self.was_clean && self.earlier_stages.is_empty() && !self.goes_further()
    }
}
