//! What must be decided before a directory is opened.

use std::path::PathBuf;
use std::sync::Arc;

use recover_crypto::Keys;
use recover_schema::TableName;
use recover_storage::Storage;

use crate::locations::Locations;
use crate::provenance::Provenance;
use crate::staging::StagingPlace;

/// Says which tables to give up.
pub type SkipRule = Arc<dyn Fn(&TableName) -> bool + Send + Sync>;

/// Which directory to open, and where its changes go.
#[derive(Clone)]
pub struct Setup {
    /// Where its files are.
    pub locations: Locations,
    /// What reads the data files and makes every change.
    pub storage: Storage,
    /// For encrypted tablespaces.
    pub keys: Arc<Keys>,
    /// Where changed pages wait.
    pub staging: StagingPlace,
    /// With fewer changed bytes than this, no file is written anew.
    pub smallest_replaced: u64,
    /// Where the result will be, if not in place.
    pub output: Option<PathBuf>,
    /// Whether it is a backup, and of what moment.
    pub provenance: Provenance,
    /// `None` if no table is given up, which spares listing all files.
    pub skip_rule: Option<SkipRule>,
}
