//! Syncing files while they are being written, so that the device works while the processors do.

use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender};

use crate::{FileError, WritableFile};

/// A file, and whether it will be read again.
type Request = (Arc<WritableFile>, bool);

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

    /// Has `file` synced soon. Unless it `is_read_again`, the kernel then gets its cache back.
    pub fn request(&self, file: &Arc<WritableFile>, is_read_again: bool) {
        // This fails only after an error, which `finish` reports.
        let _ = self.requests.send((Arc::clone(file), is_read_again));
    }

    /// Must be called before the files are trusted: the kernel reports a failed write to one sync only.
    pub fn finish(self) -> Result<(), FileError> {
        drop(self.requests);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

fn serve(requests: &Receiver<Request>) -> Result<(), FileError> {
    while let Ok(first) = requests.recv() {
        let mut waiting: Vec<_> = std::iter::once(first).chain(requests.try_iter()).collect();
        waiting.sort_by_key(|(file, _)| Arc::as_ptr(file));
        waiting.dedup_by_key(|(file, _)| Arc::as_ptr(file));
        for (file, is_read_again) in waiting {
            file.sync()?;
            if !is_read_again {
                file.release_cache()?;
            }
        }
    }
    Ok(())
}
