//! Saying whose page a damaged one is, and what that leaves of its table.

use recover_buffer_pool::BufferPool;
use recover_dictionary::Dictionary;
use recover_format::page::IndexPage;
use recover_format::{IndexId, PageId, SpaceId};
use recover_schema::names::quoted_name;
use recover_tablespace::{Problem, StoredPage};

use crate::error::Error;

/// Adds the table and the index to the error for a damaged page, as far as the dictionary can be read.
pub fn explain_damage(error: recover_tablespace::Error, pool: &BufferPool<'_>) -> Error {
    let Problem::Damaged { page, .. } = *error.0 else { return error.into() };
    let Some((index, dictionary)) = read_index_id(page, pool).zip(Dictionary::open(pool).ok()) else {
        return error.into();
    };
    let error = match dictionary.describe_owner(page, index) {
        Ok(Some(owner)) => error.owned_by(|| owner),
        _ => error,
    };
    // If a sound page does not fit the log, the whole file may be of another age.
    let secondary = find_secondary(page.space, index, &dictionary).filter(|_| is_torn(page, pool));
    match (secondary, *error.0) {
        (Some((table, index)), Problem::Damaged { path, problem, owner, .. }) => Error::DamagedIndex {
            path,
            page,
            owner: recover_schema::decode_name(&owner.unwrap_or_default()),
            problem,
            statement: format!(
                "ALTER TABLE {} DROP INDEX `{}`",
                quoted_name(&table),
                index.replace('`', "``")
            ),
        },
        (_, problem) => recover_tablespace::Error::from(problem).into(),
    }
}

fn is_torn(page: PageId, pool: &BufferPool<'_>) -> bool {
    let pages = page.number.0..page.number.0.saturating_add(1);
    let mut state = StoredPage::Blank;
    let walked =
        pool.spaces().space(page.space).and_then(|space| space.walk(pages, |_, found| state = found));
    walked.is_ok() && matches!(state, StoredPage::Torn(_))
}

/// The index that the page's header names. Damage elsewhere leaves that intact.
fn read_index_id(page: PageId, pool: &BufferPool<'_>) -> Option<IndexId> {
    let mut bytes = pool.scratch();
    pool.spaces().space(page.space).ok()?.read_stored(page.number, &mut [&mut bytes]).ok()?;
    Some(IndexPage(&bytes[..]).index_id())
}

/// The names of the table and the index, if that is a secondary index which a user has made.
fn find_secondary(space: SpaceId, index: IndexId, dictionary: &Dictionary<'_>) -> Option<(String, String)> {
    for row in
        dictionary.all_tables().ok()?.iter().filter(|row| row.space == space && row.name.contains(&b'/'))
    {
        if let Some(found) = dictionary.indexes(row.id).ok()?.iter().find(|found| found.id == index) {
            return (!found.is_clustered()).then(|| (row.display_name(), found.display_name()));
        }
    }
    None
}
