//! `recover archive` in the background.

mod files;
mod soak;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::binary::{self, number_after};

pub use files::{Archive, TIMES};
pub use soak::{Counts, soak};

/// Killed on drop.
pub struct Archiver {
    child: Child,
    messages: PathBuf,
}

impl Archiver {
    /// Returns at once. [`Self::wait_for`] waits until it has begun.
    pub fn start(datadir: &Path, to: &Path, flags: &[&str]) -> Result<Self> {
        Self::start_binary(&binary::debug()?, datadir, to, &[&["--file-size=4M"], flags].concat())
    }

    /// Starts the archiver of another build, such as the release one.
    pub fn start_binary(binary: &Path, datadir: &Path, to: &Path, flags: &[&str]) -> Result<Self> {
        let messages = to.with_added_extension("messages");
        let mut command = Command::new(binary);
        command.args(["archive", "-v", "--datadir"]).arg(datadir).arg("--to").arg(to).args(flags);
        let child = command.stdout(Stdio::null()).stderr(File::create(&messages)?).spawn()?;
        Ok(Self { child, messages })
    }

    /// For reading its state in `/proc`.
    pub fn process_id(&self) -> u32 {
        self.child.id()
    }

    /// Waits until it reports that the log up to `lsn` is safe.
    pub fn wait_for(&mut self, lsn: u64) -> Result<()> {
        let started = Instant::now();
        loop {
            let has_ended = self.child.try_wait()?.is_some();
            let messages = fs::read_to_string(&self.messages)?;
            if messages.lines().any(|line| number_after(line, "archived up to LSN ") >= Some(lsn)) {
                return Ok(());
            }
            ensure!(
                !has_ended && started.elapsed().as_secs() < 120,
                "LSN {lsn} is not archived:\n{messages}"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Sends it a signal without waiting for the effect.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Ends it with a signal, and returns its messages if the exit code is `code`.
    pub fn end(mut self, signal: Signal, code: Option<i32>) -> Result<String> {
        self.signal(signal)?;
        let (status, messages) = (self.child.wait()?, fs::read_to_string(&self.messages)?);
        ensure!(status.code() == code, "the archiver ended with {status}:\n{messages}");
        Ok(messages)
    }

    /// Asks it to stop, and checks that it ends well.
    pub fn stop(self) -> Result<()> {
        self.end(Signal::TERM, Some(0)).map(drop)
    }
}

impl Drop for Archiver {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
