//! Log archiving for servers that have none: following a running server's ring into archive files, with
//! side files for what redo lacks, namely times and table definitions.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;

pub use recover_archive::ArchiveStatus;
use recover_archive::Follower;
use recover_config::{Options, Purpose, Settings};
use recover_history::Uncovered;

use crate::Error;

/// What to archive, and where to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ArchiveOptions {
    /// The live data directory, with its server options. It is only read.
    pub source: Options,
    /// The archive's folder, which is created or continued.
    pub to: PathBuf,
    /// Of each archive file. It is rounded up to a multiple of 4 KiB, and to at least 4 MiB.
    pub file_size: u64,
}

impl ArchiveOptions {
    /// With files of 64 MiB.
    pub fn new(source: Options, to: impl Into<PathBuf>) -> Self {
        Self { source, to: to.into(), file_size: 64 << 20 }
    }
}

/// Archives until `stop` is set, and then saves all that can still be read. `report` is called after each sync.
pub fn archive(
    options: &ArchiveOptions,
    stop: &AtomicBool,
    report: &mut dyn FnMut(ArchiveStatus),
) -> Result<ArchiveStatus, Error> {
    let settings = Settings::resolve(&options.source, Purpose::Archive).map_err(Error::source_unchanged)?;
    let follower = Follower::start(settings, &options.to, options.file_size, Box::<Uncovered>::default());
    follower.and_then(|follower| follower.run(stop, report)).map_err(Error::source_unchanged)
}
