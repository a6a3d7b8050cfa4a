//! Checks the pages, trees and allocation of a directory.
//!
//! [`verify`] first reads which pages each tablespace has allocated, and to which file segment. Then
//! everything that can own a page is walked: trees, BLOBs, undo logs and the fixed structures of the
//! system tablespace. Each claims its pages, and reading them verifies their checksums. A page that is
//! claimed twice is a fault, and so is one that is left over, unless servers are known to leak it.

mod allocation;
mod blob;
mod catalog;
mod entries;
mod findings;
mod frame;
mod leaks;
mod leftovers;
mod ownership;
mod system;
mod table;
mod tree;
mod undo;

use std::collections::BTreeMap;

use rayon::prelude::*;
use recover_buffer_pool::BufferPool;
use recover_format::SpaceId;

pub use findings::{Fault, Verification};

use crate::catalog::Catalog;
use crate::findings::{Findings, Owner};
use crate::ownership::Ownership;
use crate::undo::Transactions;

/// What all checks share.
struct Checker<'a> {
    pool: &'a BufferPool<'a>,
    findings: &'a Findings,
    /// The tablespaces whose descriptors could be read.
    spaces: BTreeMap<SpaceId, Ownership<'a>>,
    transactions: Transactions,
}

/// Checks the directory behind `pool`, which has no unstaged changes, on the current thread pool.
///
/// `announce` gets the bytes of allocated pages once they are known, and `progress` the bytes done.
pub fn verify(
    pool: &BufferPool<'_>,
    announce: &dyn Fn(u64),
    progress: &(dyn Fn(u64) + Sync),
) -> Verification {
    let findings = Findings::default();
    let transactions = Transactions::read(pool, &findings);
    let catalog = Catalog::read(pool, &findings, &transactions);
    catalog.open_files(pool, &findings);
    let spaces: BTreeMap<_, _> = (pool.spaces().open_spaces().into_par_iter())
        .filter(|space| catalog.wants_checked(space, &findings))
        .filter_map(|space| {
            let ownership = allocation::read(pool, &space, &findings, progress);
            Some((space.id(), findings.accept(&Owner::default(), ownership)?))
        })
        .collect();
    let pages = spaces.values().map(Ownership::used_pages).sum::<u64>();
    announce(pages * pool.spaces().page_size().bytes() as u64);

    let checker = Checker { pool, findings: &findings, spaces, transactions };
    let buffered = checker.check_system_tablespace();
    let tables = checker.check_tables(&catalog, &buffered);
    checker.check_undo(&tables);
    checker.check_leftovers(&catalog, &tables);
    let (tablespaces, tables) = (checker.spaces.len() as u64, tables.len() as u64);
    findings.finish(tablespaces, pages, tables)
}
