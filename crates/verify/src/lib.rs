//! Checks the pages, trees and allocation of a directory.
//!
//! [`verify`] first reads which pages each tablespace has allocated, and to which file segment. Then
//! everything that can own a page is walked: trees, BLOBs, undo logs and the fixed structures of the
//! system tablespace. Each claims its pages, and reading them verifies their checksums. A page that is
//! claimed twice is a fault, and so is one that is left over, unless servers are known to leak it.
//!
//! No check stops at the first damage. The result is a [`Verification`], with each [`Fault`] and a note on all
//! that could not be checked.

mod allocation;
mod blob;
mod catalog;
mod checker;
mod entries;
mod findings;
mod frame;
mod leaks;
mod leftovers;
mod ownership;
mod system;
mod table;
mod transactions;
mod tree;
mod undo;

use std::collections::BTreeMap;

use rayon::prelude::*;
use recover_buffer_pool::BufferPool;

pub use findings::{Fault, Verification};

use crate::catalog::Catalog;
use crate::checker::Checker;
use crate::findings::{Checked, Findings, Owner};
use crate::ownership::Ownership;
use crate::transactions::Transactions;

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
            let ownership = allocation::read(pool, space.id(), space.path(), &findings, progress);
            let ownership = findings.accept(&Owner::default(), ownership)?;
            findings.accept(&Owner::default(), allocation::check_bitmaps(pool, &ownership, &findings))?;
            Some((space.id(), ownership))
        })
        .collect();
    let pages = spaces.values().map(Ownership::used_pages).sum::<u64>();
    announce(pages * pool.spaces().page_size().bytes() as u64);

    let checker = Checker { pool, findings: &findings, spaces, transactions };
    let buffered = system::check_system_tablespace(&checker);
    let tables = table::check_tables(&checker, &catalog, &buffered);
    undo::check_undo(&checker, &tables);
    leftovers::check_leftovers(&checker, &catalog, &tables);
    let checked = Checked { tablespaces: checker.spaces.len() as u64, pages, tables: tables.len() as u64 };
    findings.finish(checked)
}
