//! Looking at a directory as redo would leave it, without changing it.

use rayon::ThreadPoolBuilder;
use recover_buffer_pool::BufferPool;
use recover_tablespace::StagingPlace;
use recover_tablespace::publish::find_interrupted;

use crate::attempt::Attempt;
use crate::base::Base;
use crate::error::{Cause, Result};
use crate::locate::lock;
use crate::settings::Settings;
use crate::{Options, Progress, Report};

/// Applies the whole log to staged pages, and calls `look` on the thread pool.
pub(crate) fn after_redo<T: Send>(
    options: &Options,
    progress: &dyn Progress,
    look: impl FnOnce(&BufferPool<'_>, &Base) -> Result<T> + Send,
) -> Result<T> {
    let settings = Settings::new(options, false)?;
    let locations = &settings.locations;
    let _locks = lock(locations, false)?;
    if find_interrupted(&options.storage, locations).is_some() {
        return Err(Cause::Unfinished(locations.datadir.clone()));
    }
    let threads = ThreadPoolBuilder::new().num_threads(options.threads.map_or(0, usize::from)).build()?;
    let base = threads.install(|| Base::read(&settings, None, options.budget(), progress))?;
    let spaces =
        base.open_spaces(options, &settings, StagingPlace::Temporary(options.temporary_folder()), None)?;
    let pool = BufferPool::new(&spaces, options.budget().pages);
    Attempt { options, base: &base, spaces: &spaces, threads: &threads, progress }
        .redo(&pool, &mut Report::default())?;
    threads.install(|| {
        pool.flush()?;
        look(&pool, &base)
    })
}
