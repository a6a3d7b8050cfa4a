//! What all checks share.

use std::collections::BTreeMap;

use recover_btree::{Error, Result};
use recover_buffer_pool::BufferPool;
use recover_format::{PageId, SpaceId};

use crate::findings::Findings;
use crate::ownership::Ownership;
use crate::transactions::Transactions;

pub(crate) struct Checker<'a> {
    pub pool: &'a BufferPool<'a>,
    pub findings: &'a Findings,
    /// The tablespaces whose descriptors could be read.
    pub spaces: BTreeMap<SpaceId, Ownership<'a>>,
    pub transactions: Transactions,
}

impl Checker<'_> {
    /// The allocation of the tablespace that holds `page`.
    pub(crate) fn ownership(&self, page: PageId) -> Result<&Ownership<'_>> {
        self.pool.spaces().space(page.space)?;
        self.spaces.get(&page.space).ok_or_else(|| {
            Error::unsupported(format_args!("the allocation of tablespace {} cannot be read", page.space))
        })
    }

    /// Verifies the checksum of a page that need never have been written.
    pub(crate) fn read_unless_blank(&self, page: PageId) -> Result<()> {
        if !self.pool.is_blank(page)? {
            self.pool.get_once(page)?;
        }
        Ok(())
    }
}
