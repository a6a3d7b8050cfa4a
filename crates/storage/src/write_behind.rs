//! Syncing files while they are being written, so that the device works while the processors do.

use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender};

use crate::error::FileError;
use crate::writable::WritableFile;

/// Ranges that lie closer than this are handed to the device as one.
const LARGEST_GAP: u64 = 256 << 10;

/// What the device is to start on.
pub enum Scope {
    /// All of the file.
    File {
        /// If not, the kernel then gets its cache back.
        is_read_again: bool,
    },
    /// These bytes, because others are going to change again.
    Ranges(Vec<Range<u64>>),
}

struct Request {
    file: Arc<WritableFile>,
    scope: Scope,
}

/// A thread that syncs what it is told has been written.
pub struct WriteBehind {
    requests: Sender<Request>,
    thread: JoinHandle<Result<(), FileError>>,
}

impl WriteBehind {
    /// `None` if there is no thread to be had, which only costs time.
    pub fn start() -> Option<Self> {
        let (requests, receiver) = crossbeam_channel::unbounded();
        let thread = std::thread::Builder::new().spawn(move || serve(&receiver)).ok()?;
        Some(Self { requests, thread })
    }

    /// Queues the work and returns at once.
    pub fn request(&self, file: &Arc<WritableFile>, scope: Scope) {
        // This fails only after an error, which `finish` reports.
        let _ = self.requests.send(Request { file: Arc::clone(file), scope });
    }

    /// Must be called before the files are trusted: the kernel reports a failed write to one sync only.
    pub fn finish(self) -> Result<(), FileError> {
        drop(self.requests);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

fn serve(requests: &Receiver<Request>) -> Result<(), FileError> {
    while let Ok(first) = requests.recv() {
        let mut synced = Vec::new();
        let waiting: Vec<_> = std::iter::once(first).chain(requests.try_iter()).collect();
        for Request { file, scope } in waiting {
            match scope {
                Scope::File { .. } if synced.iter().any(|done| Arc::ptr_eq(done, &file)) => {}
                Scope::File { is_read_again } => {
                    file.sync()?;
                    if !is_read_again {
                        file.release_cache()?;
                    }
                    synced.push(file);
                }
                Scope::Ranges(mut ranges) => {
                    ranges.sort_unstable_by_key(|range| range.start);
                    for near in ranges.chunk_by(|left, right| right.start <= left.end + LARGEST_GAP) {
                        file.start_sync(near[0].start, near[near.len() - 1].end - near[0].start)?;
                    }
                }
            }
        }
    }
    Ok(())
}
