//! `recover-times.jsonl`: how far the log had got at which time.

use std::path::Path;

use jiff::Timestamp;
use recover_format::Lsn;
use recover_storage::Storage;
use serde::{Deserialize, Serialize};

use super::side_file::{self, Appender};
use crate::error::{Cause, Result};

const FILE_NAME: &str = "recover-times.jsonl";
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
}

impl Sample {
    fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.time).unwrap_or_default()
    }
}

pub(super) struct TimeWriter {
    file: Appender,
    /// The last sample taken, and the last one written.
    taken: Option<Sample>,
    written: Option<Sample>,
}

impl TimeWriter {
    pub(super) fn open(storage: &Storage, folder: &Path) -> Result<Self> {
        Ok(Self {
            file: Appender::open(storage, &folder.join(FILE_NAME), |_: Sample| {})?,
            taken: None,
            written: None,
        })
    }

    pub(super) fn note(&mut self, lsn: Lsn) {
        let sample = Sample { time: Timestamp::now().as_millisecond(), lsn };
        // The first change after a pause, and the last one before it, are worth their exact times.
        let has_changed = self.written.is_none_or(|written| written.lsn != lsn);
        let has_settled = self.taken.is_some_and(|taken| taken.lsn == lsn);
        let interval = if has_changed { BUSY_INTERVAL } else { IDLE_INTERVAL };
        if (has_changed && has_settled)
            || self.written.is_none_or(|written| (sample.time - written.time).abs() >= interval)
        {
            self.write(self.taken.filter(|_| has_changed && has_settled).unwrap_or(sample));
        }
        self.taken = Some(sample);
    }

    fn write(&mut self, sample: Sample) {
        self.file.push(&sample);
        self.written = Some(sample);
    }

    /// If this `is_last`, it also notes until when the archiver ran.
    pub(super) fn sync(&mut self, is_last: bool) -> Result<()> {
        self.taken.filter(|_| is_last).into_iter().for_each(|sample| self.write(sample));
        self.file.sync()
    }
}

/// The samples of an archive, without those in the middle of a pause.
pub(crate) struct Times(Vec<Sample>);

impl Times {
    /// Reads those from `start` on.
    pub(crate) fn read(folder: Option<&Path>, start: Lsn) -> Result<Self> {
        let (mut samples, mut previous) = (Vec::<Sample>::new(), None::<Sample>);
        let visit = |sample: Sample| {
            // Only when the log had just got there, and only if the archiver was watching.
            if let Some(previous) =
                previous.filter(|previous| sample.lsn > previous.lsn && sample.lsn >= start)
            {
                let is_known = sample.time - previous.time <= LONGEST_INTERVAL;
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
    pub(crate) fn time_of(&self, lsn: Lsn) -> Option<Timestamp> {
        self.0
            .get(self.0.partition_point(|sample| sample.lsn < lsn))
            .filter(|sample| sample.time != i64::MIN)
            .map(|sample| sample.timestamp())
    }
}

/// How far the log in `folder` had got at `time`.
pub(crate) fn lsn_at(folder: Option<&Path>, time: Timestamp) -> Result<Lsn> {
    let refuse = |problem: String| Cause::UnknownTime { time, problem };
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
            if before.lsn == after.lsn || after.time - before.time <= LONGEST_INTERVAL =>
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
