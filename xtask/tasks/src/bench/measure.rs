//! Wall-clock time and peak memory of other processes.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use recover_tests::binary::Report;

#[derive(Clone, Default)]
pub(super) struct Measurement {
    pub(super) seconds: f64,
    /// Includes mapped files such as the log, which the kernel can take back at any time.
    pub(super) resident_kib: u64,
    /// Sampled, so a very short peak can be missed.
    pub(super) anonymous_kib: u64,
    /// If the run was ours.
    pub(super) report: Option<Report>,
}

impl Measurement {
    /// The run with the median time, and the highest memory of any. `samples` must not be empty.
    pub(super) fn median(mut samples: Vec<Self>) -> Self {
        samples.sort_by(|left, right| left.seconds.total_cmp(&right.seconds));
        let highest = |field: fn(&Self) -> u64| samples.iter().map(field).max().unwrap_or(0);
        Self {
            resident_kib: highest(|sample| sample.resident_kib),
            anonymous_kib: highest(|sample| sample.anonymous_kib),
            ..samples[samples.len() / 2].clone()
        }
    }
}

#[derive(Default)]
pub(super) struct Meter(Measurement);

impl Meter {
    /// Times `work`, and the sync of what it wrote to `datadir`.
    pub(super) fn time(datadir: &Path, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<Measurement> {
        let (mut meter, started) = (Self::default(), Instant::now());
        work(&mut meter)?;
        sync(datadir)?;
        Ok(meter.finish(started))
    }

    pub(super) fn finish(self, started: Instant) -> Measurement {
        Measurement { seconds: started.elapsed().as_secs_f64(), ..self.0 }
    }

    /// Runs a command that must succeed, and returns what it printed.
    pub(super) fn run(&mut self, command: &mut Command) -> Result<Vec<u8>> {
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let child = command.spawn().with_context(|| format!("starting {command:?}"))?;
        let output = self.watch(child.id(), || child.wait_with_output())?;
        ensure!(output.status.success(), "{command:?} failed:\n{}", String::from_utf8_lossy(&output.stderr));
        Ok(output.stdout)
    }

    /// Follows the memory of `process` while `work` runs.
    pub(super) fn watch<T>(&mut self, process: u32, work: impl FnOnce() -> T) -> T {
        let (working, finished) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                self.sample(process);
                while finished.recv_timeout(Duration::from_millis(10)) == Err(RecvTimeoutError::Timeout) {
                    self.sample(process);
                }
            });
            let result = work();
            drop(working);
            result
        })
    }

    pub(super) fn sample(&mut self, process: u32) {
        // The file goes when the process does.
        let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
        let kib = |name: &str| status.split_once(name)?.1.split_whitespace().next()?.parse().ok();
        self.0.resident_kib = self.0.resident_kib.max(kib("VmHWM:").unwrap_or(0));
        self.0.anonymous_kib = self.0.anonymous_kib.max(kib("RssAnon:").unwrap_or(0));
    }
}

/// Syncs the file system that holds `path`.
pub(super) fn sync(path: &Path) -> Result<()> {
    Ok(rustix::fs::syncfs(File::open(path)?)?)
}
