//! Telling the pages that servers leak, which do no harm, from those that are a sign of damage.

use recover_btree::{Result, next_blob_page};
use recover_format::PageNumber;
use recover_format::page::{PageHeader, PageType};

use crate::checker::Checker;
use crate::ownership::{Coverage, Ownership};

const UNEXPLAINED: &str = "it is leaked: allocated, but nothing leads to it";

/// Why a server has leaked a page.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Leak {
    Index,
    Load,
    Blob,
}

impl Leak {
    pub(crate) fn cause(self) -> &'static str {
        match self {
            Self::Index => {
                "it holds an index that its table lacks, as after an IMPORT without a .cfg file or a DROP INDEX just before a restart"
            }
            Self::Load => "a tree has pages but an empty root, as after a crash inside CREATE TABLE … SELECT",
            Self::Blob => {
                "it holds BLOBs that no row has, as after an IMPORT of rows that were not yet purged"
            }
        }
    }
}

/// Fails unless servers are known to leak a page like this, to which nothing leads.
pub(crate) fn explain_leak(
    checker: &Checker<'_>,
    ownership: &Ownership<'_>,
    number: PageNumber,
    coverage: Coverage,
) -> Result<Leak> {
    let id = ownership.space.page(number);
    if coverage == Coverage::Abandoned {
        return checker.read_unless_blank(id).map(|()| Leak::Index);
    }
    let page_type = checker.pool.get_once(id).map(|page| PageHeader(&page[..]).page_type());
    let is_blob = matches!(
        page_type,
        Ok(PageType::BLOB | PageType::COMPRESSED_BLOB_FIRST | PageType::COMPRESSED_BLOB_LATER)
    );
    if !is_blob && coverage == Coverage::Emptied {
        return checker.read_unless_blank(id).map(|()| Leak::Load);
    }
    ownership.require(is_blob, number, UNEXPLAINED)?;
    // Chains leak whole. A page that leads into one in use is a part that its row has lost.
    let is_lost_part = next_blob_page(checker.pool, id)?.is_some_and(|next| ownership.claimed.contains(next));
    ownership.require(!is_lost_part, number, "it is leaked, but leads into a BLOB that is in use")?;
    Ok(Leak::Blob)
}
