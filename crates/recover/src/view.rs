//! Looking at a directory and its log without changing either.

use recover_buffer_pool::BufferPool;
use recover_config::{Options, Purpose, Settings};
use recover_datadir::Tablespaces;
use recover_datadir::publish::find_interrupted;
use recover_history::{Base, Until, correct_advice};
use recover_replay::prepare_imports;
use recover_report::Progress;

use crate::Error;
use crate::cause::{Cause, Result};
use crate::workspace::Workspace;

/// Refuses a directory that a run has left half written.
pub(crate) fn open(options: &Options) -> Result<Workspace> {
    let workspace = Workspace::open(options, Purpose::Look)?;
    let Settings { storage, locations, .. } = &workspace.settings;
    if find_interrupted(storage, locations).is_some() {
        return Err(Cause::Unfinished(locations.datadir.clone()));
    }
    Ok(workspace)
}

/// Runs a command that only reads, on the thread pool.
pub(crate) fn look<T: Send>(
    options: &Options,
    command: impl FnOnce(&Settings) -> Result<T> + Send,
) -> Result<T, Error> {
    let workspace = open(options).map_err(Error::unchanged)?;
    workspace.threads.install(|| command(&workspace.settings)).map_err(Error::unchanged)
}

pub(crate) fn read_base(settings: &Settings, until: Until, progress: &dyn Progress) -> Result<Base> {
    Ok(Base::read(settings, until, progress)
        .map_err(|error| correct_advice(&error, settings).unwrap_or(error))?)
}

/// What keeps the log from being read further, if anything does.
pub(crate) fn describe_obstacle(base: &Base) -> Option<String> {
    let obstacle = base.obstacle.as_ref()?;
    let corrected = correct_advice(obstacle, &base.settings);
    Some(corrected.as_ref().unwrap_or(obstacle).to_string())
}

/// Applies the log to staged pages of `spaces`.
pub(crate) fn redo<'a>(
    base: &Base,
    spaces: &'a Tablespaces,
    progress: &dyn Progress,
) -> Result<BufferPool<'a>> {
    prepare_imports(base, spaces)?;
    let pool = recover_replay::redo(base, spaces, progress)?.pool;
    pool.flush()?;
    Ok(pool)
}
