//! What MariaDB 10.5 leaves of a DDL statement in which it died. It has no `ddl_recovery.log`, so no server
//! finishes or reverts that, and it destroys trees and files before it commits.

use std::path::Path;

use recover_dictionary::TableRow;
use recover_format::{Lsn, SpaceId};
use recover_report::Problem;
use recover_schema::TableName;
use recover_schema::ddl_log;
use recover_schema::names::{fulltext_parent, quoted_name, whole_table};

use crate::closing::Closing;
use crate::error::Result;

const NO_WAY_BACK: &str = "MariaDB 10.5 cannot undo that";

impl Closing<'_> {
    /// Rollback brings back only the row of an index that was being dropped.
    pub(crate) fn check_half_dropped(&self, row: &TableRow, name: &TableName) -> Result<Option<Problem>> {
        if !self.base.has_blocks() {
            return Ok(None);
        }
        let indexes = self.dictionary.indexes(row.id)?;
        let Some(index) = indexes.iter().find(|index| index.is_maintained() && index.root.is_none()) else {
            return Ok(None);
        };
        let own = row.display_name();
        let parent = fulltext_parent(&own).and_then(|id| self.catalog.live().find(|row| row.id == id));
        let is_partition = whole_table(&own) != own;
        let table = parent.map_or(own, TableRow::display_name);
        let problem = format!(
            "the server was dropping it or a part of it, and had already destroyed its index {}",
            index.display_name()
        );
        let quoted = quoted_name(&table);
        let remedy = if parent.is_some() {
            format!(
                "{NO_WAY_BACK}. It is a part of a FULLTEXT index: unless the whole table was to be dropped, run ALTER \
                 TABLE {quoted} FORCE on the server"
            )
        } else if is_partition {
            format!(
                "{NO_WAY_BACK}. The server finishes an ALTER TABLE of partitions when it starts. Only if the whole \
                 table was to be dropped, repeat DROP TABLE {quoted}"
            )
        } else {
            format!("{NO_WAY_BACK}. Repeat DROP TABLE {quoted} on the server")
        };
        let file = name.file(&self.base.settings.locations.datadir, "ibd");
        Ok(Some(self.problem(Some(&table), &file, problem, remedy)))
    }

    /// For a table that lives on, although the log has `deleted` its file.
    pub(crate) fn check_half_discarded(
        &self,
        row: &TableRow,
        name: &TableName,
        deleted: Lsn,
    ) -> Result<Option<Problem>> {
        let (base, table) = (self.base, row.display_name());
        let is_of_crash = deleted <= base.own_end && !base.is_backup() && base.stages().count() == 1;
        if !base.has_blocks()
            || !is_of_crash
            || base.timeline()?.imports().iter().any(|import| import.end > deleted)
        {
            return Ok(None);
        }
        let problem = "the server was discarding its tablespace, and had already deleted the file".to_owned();
        let remedy = format!("{NO_WAY_BACK}. Repeat ALTER TABLE {} DISCARD TABLESPACE", quoted_name(&table));
        let file = name.file(&base.settings.locations.datadir, "ibd");
        Ok(Some(self.problem(Some(&table), &file, problem, remedy)))
    }

    /// For a `file` that is out of step with the dictionary: whether the crash came between their changes.
    pub(crate) fn check_half_defined(&self, name: &str, file: &Path, harm: &str) -> Result<Option<Problem>> {
        let base = self.base;
        if !base.has_blocks() || base.is_backup() || base.goes_further() || base.is_cut() {
            return Ok(None);
        }
        // 10.6 and 10.7 have the same log, and this file.
        if self.spaces.files().read_start(Path::new(ddl_log::FILE_NAME), 0)?.is_some() {
            return Ok(None);
        }
        if !base.timeline()?.is_being_defined(name) && !self.was_defined_last(name)? {
            return Ok(None);
        }
        let remedy = format!(
            "{NO_WAY_BACK}. If that was CREATE or DROP, run DROP TABLE {} on the server. If it was RENAME or ALTER, keep \
             all files: the rows are in the table that information_schema.innodb_sys_tables lists, perhaps under a \
             name with #sql, and the .frm file that fits it must get that name",
            quoted_name(name)
        );
        Ok(Some(self.problem(
            Some(name),
            file,
            format!("{harm}, as the server died inside DDL on it"),
            remedy,
        )))
    }

    /// Whether the last statement in the log is about this table, and the directory is from after it.
    fn was_defined_last(&self, name: &str) -> Result<bool> {
        let last = self.base.timeline()?.statements.iter().max_by_key(|statement| statement.end());
        let has_file = self.base.settings.locations.datadir.join(format!("{name}.ibd")).exists();
        let needs_file =
            self.catalog.live().any(|row| row.name == name.as_bytes() && row.space != SpaceId::SYSTEM);
        Ok(has_file == needs_file && last.is_some_and(|statement| statement.whole_tables().contains(name)))
    }
}
