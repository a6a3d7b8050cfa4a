//! Renames, within and across schemas.
//!
//! A table with a `DATA DIRECTORY` that moves to another schema keeps its file in the old schema's folder. If it
//! is dropped then, the server leaves its link behind, and no backup succeeds any more. So only one such table
//! moves, and nothing else happens to its definition.

use super::{Author, Contents, LASTING_SCHEMAS, Name, Shape, Sql, chance, ddl};

/// Its name in each of the lasting schemas. If both were the same, the server would not move the link at all.
pub(super) const WANDERER: [&str; 2] = ["wanderer", "странник"];

pub(super) fn wanderer(contents: &Contents) -> Option<Name> {
    contents.tables.keys().find(|name| WANDERER.contains(&name.table.as_str())).cloned()
}

impl Author<'_> {
    pub(super) fn rename(&mut self) -> Option<Vec<Sql>> {
        if let Some(name) = wanderer(self.contents).filter(|_| chance(self.random, 40) && !self.is_older) {
            let other = usize::from(name.schema == LASTING_SCHEMAS[0]);
            let new_name = Name::new(LASTING_SCHEMAS[other], WANDERER[other]);
            return Some(vec![ddl(format!("RENAME TABLE {name} TO {new_name}"))]);
        }
        let (first, second) = (self.table(&Shape::ALL)?, self.table(&Shape::ALL)?);
        let mut free = self.free_name();
        let is_remote = self.contents.tables[&first].is_remote;
        if is_remote {
            free = Some(Name::new(&first.schema, &free.table))
                .filter(|name| !self.contents.tables.contains_key(name))?;
        }
        let stay_local = !is_remote && !self.contents.tables[&second].is_remote;
        let can_pair = first != second && (stay_local || first.schema == second.schema);
        Some(vec![ddl(match self.random.u8(..5) {
            0 if can_pair => format!("RENAME TABLE {first} TO {free}, {second} TO {first}"),
            1 if can_pair => {
                format!("RENAME TABLE {first} TO {free}, {second} TO {first}, {free} TO {second}")
            }
            2 if !self.is_older || first.schema == free.schema => {
                format!("ALTER TABLE {first} RENAME TO {free}, FORCE")
            }
            _ => format!("RENAME TABLE {first} TO {free}"),
        })])
    }
}
