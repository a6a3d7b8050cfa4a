//! `recover-times.jsonl`: how far the log had got at which time.

use std::collections::VecDeque;
use std::path::Path;

use jiff::Timestamp;
use recover_format::Lsn;
use recover_storage::Storage;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::side_file;
use crate::side_file::Appender;

/// In the folder of an archive.
pub const FILE_NAME: &str = "recover-times.jsonl";
/// In milliseconds, while the log grows and while it does not.
const BUSY_INTERVAL: i64 = 100;
const IDLE_INTERVAL: i64 = 1000;
/// With samples further apart than this, the archiver was not running.
const LONGEST_INTERVAL: i64 = 2000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Sample {
    /// Milliseconds since 1970.
    time: i64,
    lsn: Lsn,
    /// Set where the LSN has changed, by an archiver that keeps false log out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    checked: bool,
}

impl Sample {
    fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.time).unwrap_or_default()
    }
}

pub(crate) struct TimeWriter {
    file: Appender,
    /// Samples whose log is not in the archive yet, and may be false.
    waiting: VecDeque<Sample>,
    /// The last sample taken, and the last one written.
    taken: Option<Sample>,
    written: Option<Sample>,
}

impl TimeWriter {
    pub(crate) fn open(storage: &Storage, folder: &Path) -> Result<Self> {
        Ok(Self {
            file: Appender::open(storage, &folder.join(FILE_NAME), |_: Sample| {})?,
            waiting: VecDeque::new(),
            taken: None,
            written: None,
        })
    }

    /// The log from `lsn` on that was noted as seen was false.
    pub(crate) fn retract(&mut self, lsn: Lsn) {
        for sample in &mut self.waiting {
            sample.lsn = sample.lsn.min(lsn);
        }
    }

    /// Notes how far the log is `seen` to go now. That counts once it is `archived` as far.
    pub(crate) fn note(&mut self, seen: Lsn, archived: Lsn) {
        self.waiting.push_back(Sample { time: Timestamp::now().as_millisecond(), lsn: seen, checked: false });
        while let Some(sample) = self.waiting.pop_front_if(|sample| sample.lsn <= archived) {
            self.take(sample);
        }
    }

    fn take(&mut self, sample: Sample) {
        let lsn = sample.lsn;
        // The first change after a pause, and the last one before it, are worth their exact times.
        let has_changed = self.written.is_none_or(|written| written.lsn != lsn);
        let has_settled = self.taken.is_some_and(|taken| taken.lsn == lsn);
        let interval = if has_changed { BUSY_INTERVAL } else { IDLE_INTERVAL };
        if (has_changed && has_settled)
            || self
                .written
                .is_none_or(|written| sample.time.saturating_sub(written.time).saturating_abs() >= interval)
        {
            self.write(self.taken.filter(|_| has_changed && has_settled).unwrap_or(sample));
        }
        self.taken = Some(sample);
    }

    fn write(&mut self, sample: Sample) {
        let checked = self.written.is_none_or(|written| written.lsn != sample.lsn);
        self.file.push(&Sample { checked, ..sample });
        self.written = Some(sample);
    }

    /// Notes until when the archiver ran.
    pub(crate) fn note_stop(&mut self) {
        if let Some(sample) = self.taken {
            self.write(sample);
        }
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        self.file.sync()
    }
}

/// Up to where the archive in `folder` was written or checked by an archiver that keeps false log out.
pub fn checked_lsn(folder: &Path) -> Result<Lsn> {
    let mut checked = Lsn(0);
    side_file::read(&folder.join(FILE_NAME), |sample: Sample| {
        if sample.checked {
            checked = sample.lsn;
        }
    })?;
    Ok(checked)
}

/// Removes the samples that name false log. The archiver then counts as not running at their times.
pub(crate) fn forget(storage: &Storage, folder: &Path, is_false: impl Fn(Lsn) -> bool) -> Result<()> {
    let keep = |sample: Sample| if is_false(sample.lsn) { None } else { Some(sample) };
    side_file::rewrite(storage, &folder.join(FILE_NAME), keep)
}

/// The samples of an archive, without those in the middle of a pause.
pub struct Times(Vec<Sample>);

impl Times {
    /// Reads those from `start` on.
    pub fn read(folder: Option<&Path>, start: Lsn) -> Result<Self> {
        let mut samples = Vec::<Sample>::new();
        let mut previous = None::<Sample>;
        let visit = |sample: Sample| {
            // Only when the log had just got there, and only if the archiver was watching.
            if let Some(previous) =
                previous.filter(|previous| sample.lsn > previous.lsn && sample.lsn >= start)
            {
                let is_known = sample.time.saturating_sub(previous.time) <= LONGEST_INTERVAL;
                samples.push(Sample { time: if is_known { sample.time } else { i64::MIN }, ..sample });
            } else if previous.is_none() {
                samples.push(Sample { time: i64::MIN, ..sample });
            }
            previous = Some(sample);
        };
        folder.map(|folder| side_file::read(&folder.join(FILE_NAME), visit)).transpose()?;
        Ok(Self(samples))
    }

    /// When the archiver first saw the log reach `lsn`.
    pub fn time_of(&self, lsn: Lsn) -> Option<Timestamp> {
        self.0
            .get(self.0.partition_point(|sample| sample.lsn < lsn))
            .filter(|sample| sample.time != i64::MIN)
            .map(|sample| sample.timestamp())
    }
}

/// When the archiver first saw the log in `folder` reach `lsn`, if it was watching.
pub fn time_at(folder: Option<&Path>, lsn: Lsn) -> Result<Option<Timestamp>> {
    Ok(Times::read(folder, lsn)?.time_of(lsn))
}

/// How far the log in `folder` had got at `time`.
pub fn lsn_at(folder: Option<&Path>, time: Timestamp) -> Result<Lsn> {
    let refuse = |problem: String| Error::UnknownTime { time, problem };
    let (wanted, mut before, mut after, mut is_ambiguous) =
        (time.as_millisecond(), None::<Sample>, None::<Sample>, false);
    let visit = |sample: Sample| match (sample.time <= wanted, after) {
        (true, None) => before = Some(sample),
        (true, Some(_)) => is_ambiguous = true,
        (false, _) => after = after.or(Some(sample)),
    };
    if folder.map(|folder| side_file::read(&folder.join(FILE_NAME), visit)).transpose()?.flatten().is_none() {
        return Err(refuse(
            "redo has no clock; times come from a --log-dir that recover archive has written".to_owned(),
        ));
    }
    match (before, after) {
        _ if is_ambiguous => Err(refuse("the clock was set back, so that time occurred twice".to_owned())),
        (Some(before), Some(after))
            if before.lsn == after.lsn || after.time.saturating_sub(before.time) <= LONGEST_INTERVAL =>
        {
            Ok(before.lsn)
        }
        (Some(before), Some(after)) => Err(refuse(format!(
            "the archiver was not running between {} (LSN {}) and {} (LSN {})",
            before.timestamp(),
            before.lsn,
            after.timestamp(),
            after.lsn
        ))),
        (Some(last), None) if last.time == wanted => Ok(last.lsn),
        (Some(last), None) => {
            Err(refuse(format!("the archive's times end at {} (LSN {})", last.timestamp(), last.lsn)))
        }
        (None, first) => Err(refuse(first.map_or("the archive has no times".to_owned(), |first| {
            format!("the archive's times start at {}", first.timestamp())
        }))),
    }
}
