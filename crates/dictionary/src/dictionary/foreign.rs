//! Foreign keys, which only InnoDB knows of. Their two tables are described like a user's.
//!
//! ```text
//!                     0    1     2, 3   4              5
//! SYS_FOREIGN_COLS  | ID | POS | *    | FOR_COL_NAME | REF_COL_NAME |
//!
//!                     0    1, 2   3          4          5
//! SYS_FOREIGN       | ID | *    | FOR_NAME | REF_NAME | N_COLS, with the actions in its top byte |
//! ```

use std::collections::BTreeMap;

use recover_btree::{Result, Row};
use recover_format::Malformed;
use recover_schema::names::quoted_name;
use recover_schema::sql::identifier;

use crate::Dictionary;

const ID: usize = 0;
const CHILD: usize = 3;
const PARENT: usize = 4;
const COUNT_AND_ACTIONS: usize = 5;
const CHILD_COLUMN: usize = 4;
const PARENT_COLUMN: usize = 5;
/// `dict_foreign_t::DELETE_CASCADE` and so on.
const ACTIONS: [(u8, &str); 6] = [
    (1, "DELETE CASCADE"),
    (2, "DELETE SET NULL"),
    (16, "DELETE NO ACTION"),
    (4, "UPDATE CASCADE"),
    (8, "UPDATE SET NULL"),
    (32, "UPDATE NO ACTION"),
];

/// A foreign key (`dict_foreign_t`).
#[derive(Clone, Debug)]
pub struct ForeignKey {
    /// As SQL shows it.
    pub name: String,
    /// The table that refers, as InnoDB names it.
    pub child: String,
    /// The table that is referred to. It need not exist.
    pub parent: String,
    /// The names of the child's columns.
    pub child_columns: Vec<String>,
    /// Those of the parent's.
    pub parent_columns: Vec<String>,
    actions: u8,
}

impl ForeignKey {
    /// Its line in `CREATE TABLE`.
    pub fn clause(&self) -> String {
        let list =
            |names: &[String]| names.iter().map(|name| identifier(name)).collect::<Vec<_>>().join(", ");
        let parent = match (self.parent.split_once('/'), self.child.split_once('/')) {
            (Some((schema, table)), Some((own_schema, _))) if schema == own_schema => table,
            _ => &self.parent,
        };
        let mut clause = format!(
            "CONSTRAINT {} FOREIGN KEY ({}) REFERENCES {} ({})",
            identifier(&self.name),
            list(&self.child_columns),
            quoted_name(parent),
            list(&self.parent_columns)
        );
        for (_, action) in ACTIONS.iter().filter(|(bit, _)| self.actions & bit != 0) {
            clause += &format!(" ON {action}");
        }
        clause
    }
}

fn text(row: &Row, position: usize) -> String {
    String::from_utf8_lossy(row.get(position).bytes()).into_owned()
}

/// An id is `schema/name`, or from 12.1 on `schema/table`, the byte 0xFF, and the name.
fn name_in(id: &[u8]) -> String {
    let end = id.iter().position(|byte| *byte == 0xFF).or_else(|| id.iter().position(|byte| *byte == b'/'));
    String::from_utf8_lossy(&id[end.map_or(0, |end| end + 1)..]).into_owned()
}

impl Dictionary<'_> {
    /// Those of all tables.
    pub fn foreign_keys(&self) -> Result<Vec<ForeignKey>> {
        let mut keys = BTreeMap::new();
        self.each_row_of("SYS_FOREIGN", |row| {
            let id = row.get(ID).bytes();
            let key = ForeignKey {
                name: name_in(id),
                child: text(row, CHILD),
                parent: text(row, PARENT),
                child_columns: Vec::new(),
                parent_columns: Vec::new(),
                actions: (row.get(COUNT_AND_ACTIONS).integer() >> 24) as u8,
            };
            keys.insert(id.to_vec(), key);
        })?;
        self.each_row_of("SYS_FOREIGN_COLS", |row| {
            if let Some(key) = keys.get_mut(row.get(ID).bytes()) {
                key.child_columns.push(text(row, CHILD_COLUMN));
                key.parent_columns.push(text(row, PARENT_COLUMN));
            }
        })?;
        Ok(keys.into_values().collect())
    }

    fn each_row_of(&self, name: &str, mut visit: impl FnMut(&Row)) -> Result<()> {
        let rows = self
            .select(&self.system.tables.clustered, &[name.as_bytes()], |row| Ok(crate::TableRow::new(row)))?;
        let Some(table) = rows.first().map(|row| self.load(row)).transpose()?.flatten() else {
            return Ok(());
        };
        let convert = |row: &Row| -> Result<(), Malformed> {
            visit(row);
            Ok(())
        };
        self.select(&table.clustered, &[], convert).map(drop)
    }
}
