//! Giving tables up. Their changes are void, so their files are stale and must not be opened again.

use std::sync::Arc;

use recover_schema::TableName;

use crate::directory::Directory;
use crate::overlay::Content;
use crate::table_path::TablePath;
use crate::{Result, Tablespaces};

/// Says which tables to give up.
pub type SkipRule = Arc<dyn Fn(&TableName) -> bool + Send + Sync>;

impl Directory {
    /// Takes the files of those tables out of the server's sight.
    pub(crate) fn skip_files(&mut self) -> Result<()> {
        for table in self.all_files()? {
            if self.skips(&table.name) {
                let content = self.take(&table);
                self.put_aside(&table, content);
            }
        }
        Ok(())
    }

    /// Whether this table is given up. If so, that is noted.
    pub(crate) fn skips(&mut self, name: &TableName) -> bool {
        let is_skipped = self.skip_rule.as_ref().is_some_and(|rule| rule(name));
        self.skipped.extend(is_skipped.then(|| name.clone()));
        is_skipped
    }

    pub(crate) fn put_aside(&mut self, table: &TablePath, content: Option<Content>) {
        let is_ours = |content: &Content| matches!(content, Content::File(source) if self.locations.contains(source) || self.output.is_some());
        if let Some(content) = content.filter(is_ours) {
            let mut place = self.home(table);
            if self.output.is_some() || !self.locations.contains(&place) {
                place = table.name.file(&self.locations.datadir, "ibd");
            }
            let names = (1..).map(|number| {
                place.with_added_extension(if number == 1 {
                    "skipped".to_owned()
                } else {
                    format!("skipped-{number}")
                })
            });
            let free =
                names.into_iter().find(|path| self.overlay.content(path).is_none()).unwrap_or_default();
            self.overlay.place(&free, content);
        }
    }
}

impl Tablespaces {
    /// Whether this table is given up. If so, that is noted.
    pub fn skips(&self, name: &TableName) -> bool {
        self.directory.lock().skips(name)
    }

    /// The tables that have been given up so far.
    pub fn skipped_tables(&self) -> Vec<TableName> {
        self.directory.lock().skipped.iter().cloned().collect()
    }
}
