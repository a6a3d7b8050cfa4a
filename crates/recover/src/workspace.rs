//! What every command on a copy begins with: its settings, the locks, and the threads.

use rayon::{ThreadPool, ThreadPoolBuilder};
use recover_config::{Options, Purpose, Settings, lock};
use recover_storage::{Access, Locks};

use crate::cause::{Cause, Result};

pub(crate) struct Workspace {
    pub settings: Settings,
    /// All work runs inside this pool, which bounds every parallel loop in it.
    pub threads: ThreadPool,
    _locks: Locks,
}

impl Workspace {
    pub(crate) fn open(options: &Options, purpose: Purpose) -> Result<Self> {
        let settings = Settings::resolve(options, purpose)?;
        let locks =
            lock(&settings.locations, if settings.is_in_place() { Access::Write } else { Access::Read })?;
        let threads = ThreadPoolBuilder::new().num_threads(settings.threads.map_or(0, usize::from)).build();
        Ok(Self { settings, threads: threads.map_err(Cause::Threads)?, _locks: locks })
    }
}
