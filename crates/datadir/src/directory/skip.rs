//! Giving tables up. Their changes are void, so their files are stale and must not be opened again.

use std::collections::BTreeSet;

use recover_schema::TableName;
use recover_tablespace::Result;

use super::Directory;
use crate::overlay::Content;
use crate::table_path::TablePath;

impl Directory {
    /// Takes the files of those tables out of the server's sight.
    pub(crate) fn skip_files(&mut self) -> Result<()> {
        if self.skip_rule.is_none() {
            return Ok(());
        }
        for table in self.all_files()? {
            if self.skips(&table.name)
                && let Some(content) = self.take(&table)
            {
                self.put_aside(&table, content);
            }
        }
        Ok(())
    }

    /// Whether this table is to be given up.
    pub(crate) fn would_skip(&self, name: &TableName) -> bool {
        self.skip_rule.as_ref().is_some_and(|rule| rule(name))
    }

    /// The same, and if so, that is noted.
    pub(crate) fn skips(&mut self, name: &TableName) -> bool {
        let is_skipped = self.would_skip(name);
        if is_skipped {
            self.skipped.insert(name.clone());
        }
        is_skipped
    }

    pub(crate) fn skipped(&self) -> &BTreeSet<TableName> {
        &self.skipped
    }

    /// Keeps what the file of `table` held as `t.ibd.skipped`, or `t.ibd.skipped-2` and so on if that is
    /// taken. In place, a file outside the copy is not ours to move.
    pub(crate) fn put_aside(&mut self, table: &TablePath, content: Content) {
        let Content::File(source) = &content else { return };
        if self.output.is_none() && !self.locations.contains(source) {
            return;
        }
        let mut home = self.home(table);
        if self.output.is_some() || !self.locations.contains(&home) {
            home = self.local_home(&table.name);
        }
        let mut aside = home.with_added_extension("skipped");
        let mut number = 1;
        while self.overlay.content(&aside).is_some() {
            number += 1;
            aside = home.with_added_extension(format!("skipped-{number}"));
        }
        self.overlay.place(&aside, content);
    }
}
