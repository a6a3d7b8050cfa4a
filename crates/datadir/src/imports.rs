//! `DISCARD TABLESPACE` and `IMPORT TABLESPACE`.
//!
//! The first logs the deletion of the file. The second logs nothing of it: the server gives a file from
//! elsewhere the old tablespace id, and each of its pages LSN 0. So one id stands for unrelated files, and
//! only the dictionary tells when the second began. The caller finds that out before any log is followed.

use std::collections::{BTreeMap, BTreeSet};

use recover_format::{Lsn, SpaceId};

/// What the dictionary and the files show of an import into a tablespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ImportState {
    /// The directory has the file that the last import brought, which committed at this LSN.
    Present(Lsn),
    /// It lacks that file, which makes all changes to the tablespace void.
    Absent,
    /// The tablespace is discarded, so a file in its place is the operator's.
    Awaited,
}

/// The tablespaces in each of those states. One can be both absent and awaited.
#[derive(Default)]
pub(crate) struct Imports {
    present: BTreeMap<SpaceId, Lsn>,
    absent: BTreeSet<SpaceId>,
    awaited: BTreeSet<SpaceId>,
}

impl Imports {
    pub(crate) fn note(&mut self, space: SpaceId, import: ImportState) {
        match import {
            ImportState::Present(lsn) => _ = self.present.insert(space, lsn),
            ImportState::Absent => _ = self.absent.insert(space),
            ImportState::Awaited => _ = self.awaited.insert(space),
        }
    }

    /// All that the log has for `space` before this is for another file.
    pub(crate) fn start_of(&self, space: SpaceId) -> Lsn {
        self.present.get(&space).copied().unwrap_or_default()
    }

    pub(crate) fn is_absent(&self, space: SpaceId) -> bool {
        self.absent.contains(&space)
    }

    pub(crate) fn is_awaited(&self, space: SpaceId) -> bool {
        self.awaited.contains(&space)
    }
}
