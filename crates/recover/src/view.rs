//! Looking at a directory and its log without changing either.

use rayon::ThreadPool;
use recover_buffer_pool::BufferPool;
use recover_datadir::Tablespaces;
use recover_datadir::publish::find_interrupted;
use recover_storage::Locks;

use crate::attempt::Attempt;
use crate::base::{Base, Until};
use crate::coverage::correct_advice;
use crate::error::{Cause, Result};
use crate::locate::lock;
use crate::packed::refuse_packed;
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
        refuse_packed(options)?;
        let settings = Settings::new(options, false)?;
        let locks = lock(&settings.locations, false)?;
        if find_interrupted(&options.storage, &settings.locations).is_some() {
            return Err(Cause::Unfinished(settings.locations.datadir));
        }
        let threads = options.thread_pool()?;
        let base = threads.install(|| {
            let base = Base::read(options, &settings, until, progress);
            base.map_err(|cause| correct_advice(&cause, options, &settings).unwrap_or(cause))
        })?;
        Ok(Self { options, progress, settings, threads, base, _locks: locks })
    }

    /// The files before redo.
    pub(crate) fn spaces(&self) -> Result<Tablespaces> {
        self.base.look_at_spaces(self.options, &self.settings)
    }

    pub(crate) fn attempt<'v>(&'v self, spaces: &'v Tablespaces) -> Attempt<'v> {
        Attempt::new(self.options, &self.settings, &self.base, spaces, &self.threads, self.progress)
    }

    /// What keeps the log from being read further, if anything does.
    pub(crate) fn describe_obstacle(&self) -> Option<String> {
        let obstacle = self.base.obstacle.as_ref()?;
        let corrected = self.threads.install(|| correct_advice(obstacle, self.options, &self.settings));
        Some(corrected.as_ref().unwrap_or(obstacle).to_string())
    }

    /// Applies the log to staged pages of `spaces`, and calls `look` on the thread pool.
    pub(crate) fn after_redo<T: Send>(
        &self,
        spaces: &Tablespaces,
        look: impl FnOnce(&BufferPool<'_>) -> Result<T> + Send,
    ) -> Result<T> {
        let pool = self.attempt(spaces).redo(&mut Report::default())?;
        self.threads.install(|| {
            pool.flush()?;
            look(&pool)
        })
    }
}
