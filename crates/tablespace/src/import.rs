//! `DISCARD TABLESPACE` and `IMPORT TABLESPACE`.
//!
//! The first logs the deletion of the file. The second logs nothing of it: the server gives a file from
//! elsewhere the old tablespace id, and each of its pages LSN 0. So one id stands for unrelated files, and
//! only the dictionary tells when the second began. The caller finds that out before any log is followed.

use std::collections::{BTreeMap, BTreeSet};

use recover_format::{Lsn, SpaceId};

use crate::Tablespaces;

#[derive(Default)]
pub(crate) struct Imports {
    /// Where the last import of each tablespace committed, if the directory has that file.
    pub present: BTreeMap<SpaceId, Lsn>,
    /// Those whose imported file it lacks.
    pub absent: BTreeSet<SpaceId>,
    /// Those that are discarded. A file with such an id may have been put there for an import.
    pub awaited: BTreeSet<SpaceId>,
}

impl Imports {
    /// All that the log has for `space` before this is for another file.
    pub(crate) fn start_of(&self, space: SpaceId) -> Lsn {
        self.present.get(&space).copied().unwrap_or_default()
    }
}

impl Tablespaces {
    /// Notes that the directory has the file which an import brought at `lsn`.
    pub fn note_imported(&self, space: SpaceId, lsn: Lsn) {
        self.directory.lock().imports.present.insert(space, lsn);
        self.void_before.write().insert(space, lsn);
    }

    /// Notes that it lacks that file, which makes all changes to the tablespace void.
    pub fn note_import_absent(&self, space: SpaceId) {
        self.directory.lock().imports.absent.insert(space);
        self.forget(space);
    }

    /// Notes that the tablespace is discarded, so that a file in its place is the operator's.
    pub fn note_import_awaited(&self, space: SpaceId) {
        self.directory.lock().imports.awaited.insert(space);
    }
}
