//! Looking at a directory as redo would leave it, without changing it.

use rayon::ThreadPoolBuilder;
use recover_buffer_pool::BufferPool;
use recover_tablespace::publish::find_interrupted;
use recover_tablespace::{Setup, StagingPlace, Tablespaces};

use crate::attempt::Attempt;
use crate::base::Base;
use crate::completeness::check_system_length;
use crate::error::{Cause, Result};
use crate::locate::{locate, lock};
use crate::{Options, Progress, Report};

/// Applies the whole log to staged pages, and calls `look` on the thread pool.
pub(crate) fn after_redo<T: Send>(options: &Options, progress: &dyn Progress, look: impl FnOnce(&BufferPool<'_>, &Base) -> Result<T> + Send) -> Result<T> {
    let locations = locate(options)?;
    let _locks = lock(&locations, false)?;
    if find_interrupted(&options.storage, &locations).is_some() {
        return Err(Cause::Unfinished(locations.datadir));
    }
    let threads = ThreadPoolBuilder::new().num_threads(options.threads.map_or(0, usize::from)).build()?;
    let base = threads.install(|| Base::read(&locations, None, options.budget(), progress))?;
    let setup = Setup {
        locations: locations.clone(),
        storage: options.storage.clone(),
        staging: StagingPlace::Temporary(options.temporary_folder()),
        output: None,
        is_backup: base.log.header().is_backup(),
    };
    let spaces = Tablespaces::open(setup, base.checkpoint.lsn, &base.survey)?;
    if !base.log.header().is_backup() {
        check_system_length(&spaces, &base.survey, locations.system_files.last())?;
    }
    let pool = BufferPool::new(&spaces, options.budget().pages);
    Attempt { options, base: &base, spaces: &spaces, threads: &threads, progress }.redo(&pool, &mut Report::default())?;
    threads.install(|| {
        pool.flush()?;
        look(&pool, &base)
    })
}
