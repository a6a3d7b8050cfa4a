//! Giving each InnoDB table the `.frm` file that fits it.
//!
//! Those files have no LSN, so a cut log leaves them out of step with the dictionary. After a real
//! crash, `ddl_recovery.log` mends that.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::files::list_files;
use crate::server::Connection;

const EXTENSIONS: [&str; 2] = ["frm", "par"];

/// Names that start with byte 0xFF, which the server shows as `?`, are of indexes being built.
const PARTS: &str = "
    SELECT t.name, c.pos, c.name, c.mtype, c.prtype, c.len, t.flag
    FROM information_schema.innodb_sys_tables t JOIN information_schema.innodb_sys_columns c USING (table_id)
    WHERE t.name LIKE 'test/%';
    SELECT t.name, i.name, i.type, f.pos, f.name
    FROM information_schema.innodb_sys_tables t JOIN information_schema.innodb_sys_indexes i USING (table_id)
    JOIN information_schema.innodb_sys_fields f USING (index_id)
    WHERE t.name LIKE 'test/%' AND i.name NOT LIKE '?%'";

/// What InnoDB knows of a table's partitions, columns and indexes.
type Shape = Vec<Vec<String>>;

#[derive(Clone)]
struct Definition {
    name: String,
    shape: Shape,
    files: Vec<(&'static str, Vec<u8>)>,
}

/// The tables of `test` at some moments.
#[derive(Clone, Default)]
pub(super) struct Definitions(Vec<Definition>);

impl Definitions {
    pub(super) fn read(connection: &mut Connection, datadir: &Path) -> Result<Self> {
        let definitions = shapes(connection)?.into_iter().map(|(name, shape)| {
            let read = |extension| Some((extension, fs::read(file(datadir, &name, extension)).ok()?));
            Definition { files: EXTENSIONS.into_iter().filter_map(read).collect(), name, shape }
        });
        Ok(Self(definitions.collect()))
    }

    pub(super) fn and(&self, other: &Self) -> Self {
        Self([&self.0[..], &other.0].concat())
    }

    /// Gives every name its earliest definition. Purge starts before [`Self::fit`] can, and never ends if
    /// a table with an indexed virtual column has none.
    pub(super) fn guess(&self, datadir: &Path) -> Result<()> {
        self.0.iter().rev().try_for_each(|definition| definition.write(datadir, &definition.name))
    }

    /// Replaces the `.frm` files in `datadir` by those that fit the tables that `connection` sees. A table
    /// that is between two definitions, such as one with half of its partitions, gets none.
    pub(super) fn fit(&self, connection: &mut Connection, datadir: &Path) -> Result<()> {
        let folder = datadir.join("test");
        for name in list_files(&folder)? {
            if EXTENSIONS.iter().any(|extension| name.extension().is_some_and(|found| found == *extension)) {
                fs::remove_file(folder.join(name))?;
            }
        }
        for (name, shape) in shapes(connection)? {
            let fitting = self.0.iter().filter(|definition| definition.shape == shape);
            let best = fitting.min_by_key(|definition| definition.name != name);
            best.map_or(Ok(()), |definition| definition.write(datadir, &name))?;
        }
        connection.run("FLUSH TABLES")
    }
}

impl Definition {
    fn write(&self, datadir: &Path, name: &str) -> Result<()> {
        self.files
            .iter()
            .try_for_each(|(extension, bytes)| Ok(fs::write(file(datadir, name, extension), bytes)?))
    }
}

fn file(datadir: &Path, table: &str, extension: &str) -> PathBuf {
    datadir.join(format!("{table}.{extension}"))
}

fn shapes(connection: &mut Connection) -> Result<BTreeMap<String, Shape>> {
    let mut shapes = BTreeMap::<String, Shape>::new();
    for mut part in connection.text_rows(PARTS)? {
        if !part[0].starts_with("test/#sql") && !part[0].starts_with("test/FTS_") {
            let end = part[0].find('#').unwrap_or(part[0].len());
            let table = part[0].drain(..end).collect();
            shapes.entry(table).or_default().push(part);
        }
    }
    shapes.values_mut().for_each(|shape| shape.sort());
    Ok(shapes)
}
