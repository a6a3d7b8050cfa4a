//! Looking at a directory and its log without changing either.

use rayon::ThreadPool;
use recover_buffer_pool::BufferPool;
use recover_storage::Locks;
use recover_tablespace::Tablespaces;
use recover_tablespace::publish::find_interrupted;

use crate::attempt::Attempt;
use crate::base::{Base, Until};
use crate::error::{Cause, Result};
use crate::locate::lock;
use crate::settings::Settings;
use crate::{Options, Progress, Report};

pub(crate) struct View<'a> {
    options: &'a Options,
    progress: &'a dyn Progress,
    pub settings: Settings,
    pub threads: ThreadPool,
    pub base: Base,
    _locks: Locks,
}

impl<'a> View<'a> {
    pub(crate) fn open(options: &'a Options, until: Until, progress: &'a dyn Progress) -> Result<Self> {
        let settings = Settings::new(options, false)?;
        let locks = lock(&settings.locations, false)?;
        if find_interrupted(&options.storage, &settings.locations).is_some() {
            return Err(Cause::Unfinished(settings.locations.datadir));
        }
        let threads = options.thread_pool()?;
        let base = threads.install(|| Base::read(options, &settings, until, progress))?;
        Ok(Self { options, progress, settings, threads, base, _locks: locks })
    }

    /// The files before redo.
    pub(crate) fn spaces(&self) -> Result<Tablespaces> {
        self.base.look_at_spaces(self.options, &self.settings)
    }

    /// Applies the log to staged pages of `spaces`, and calls `look` on the thread pool.
    pub(crate) fn after_redo<T: Send>(
        &self,
        spaces: &Tablespaces,
        look: impl FnOnce(&BufferPool<'_>) -> Result<T> + Send,
    ) -> Result<T> {
        let Self { options, settings, base, threads, progress, .. } = self;
        let pool = Attempt { options, settings, base, spaces, threads, progress: *progress }
            .redo(&mut Report::default())?;
        threads.install(|| {
            pool.flush()?;
            look(&pool)
        })
    }
}
