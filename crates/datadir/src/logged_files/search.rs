//! Finding the files that the log names, before any of its records is carried out.

use std::collections::BTreeMap;

use recover_format::SpaceId;
use recover_tablespace::Result;

use super::history::History;
use crate::directory::Directory;
use crate::table_path::TablePath;

/// Whether this is a file of the copy, or one that a link in the copy leads to.
fn is_within_reach(directory: &Directory, table: &TablePath) -> bool {
    table.remote.is_none()
        || directory.locations.contains(&directory.home(table))
        || directory.find(table).is_some_and(|source| source != directory.home(table))
        || !directory.links_to(table).is_empty()
}

/// The file that has the id of each tablespace, if any has.
pub(super) fn find_files(
    directory: &Directory,
    histories: &[(SpaceId, History)],
) -> Result<BTreeMap<SpaceId, TablePath>> {
    let mut found = BTreeMap::new();
    let mut remote = BTreeMap::new();
    for (space, history) in histories {
        if history.is_younger_than(directory) {
            continue;
        }
        // An earlier log or an increment may have placed the file.
        if let Some(table) = directory.tables.get(space) {
            found.insert(*space, table.clone());
            continue;
        }
        let linked = history.names.iter().map(|path| directory.path_of(&path.name));
        let mut names: Vec<_> = history.names.iter().cloned().chain(linked).collect();
        names.retain(|name| is_within_reach(directory, name));
        if let Some(name) = directory.find_space(*space, &names)? {
            found.insert(*space, name.clone());
        } else if history.names.iter().any(|name| name.remote.is_some()) {
            remote.insert(*space, &history.names);
        }
    }
    // A gathered file has the name of its table, which the log does not tell.
    found.extend(directory.find_by_id(&remote.keys().copied().collect())?);
    for (space, names) in remote {
        if !found.contains_key(&space)
            && !directory.provenance.is_backup
            && let Some(name) = directory.find_space(space, names)?
        {
            found.insert(space, name.clone());
        }
    }
    Ok(found)
}

/// The last of `names` under which there is a file whose page 0 is blank or torn.
pub(super) fn find_headerless(directory: &Directory, names: &[TablePath]) -> Result<Option<TablePath>> {
    for name in names.iter().rev() {
        let mut places = vec![TablePath::local(name.name.clone())];
        if is_within_reach(directory, name) || !directory.provenance.is_backup {
            places.push(name.clone());
        }
        for place in places {
            if let Some(source) = directory.find(&place)
                && directory.identify(&source)?.is_none()
            {
                return Ok(Some(place));
            }
        }
    }
    Ok(None)
}
