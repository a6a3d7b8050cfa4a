//! Looking at table files without making them part of the run.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use recover_format::SpaceId;
use recover_format::page::SpaceHeader;
use recover_schema::TableName;
use recover_storage::Context;

use crate::directory::{Identity, identify};
use crate::doublewrite::is_first_page;
use crate::error::BLANK_FIRST_PAGE;
use crate::source::SourceFile;
use crate::{Problem, Result, Space, Tablespaces};

fn last_written(path: &Path) -> Result<SystemTime> {
    Ok(path.metadata().and_then(|metadata| metadata.modified()).context("examine", path)?)
}

impl Tablespaces {
    /// Every table file that has a valid page 0, each on its own even if two share an id. This reads
    /// the start of all of them.
    pub fn all_table_files(&self) -> Result<Vec<Arc<Space>>> {
        let directory = self.directory.lock();
        let mut spaces = Vec::new();
        for source in directory.all_files()?.iter().filter_map(|table| directory.find(table)) {
            let file = SourceFile::new(&source)?;
            let page = file.read_to_vec(0, self.page_size().bytes())?;
            if let Identity::Space(id) = identify(&source)? {
                let space = Space::new(id, &source, vec![file], &self.shared);
                if SpaceHeader(&page).flags().is_ok_and(|flags| flags.page_size() == self.page_size()) {
                    space.learn_first_page(&page)?;
                    spaces.push(Arc::new(space));
                }
            }
        }
        Ok(spaces)
    }

    /// The file that a server would open for the table `name`, as things stand. It fails unless that is
    /// tablespace `id`, with an intact page 0.
    pub fn examine_table(&self, id: SpaceId, name: &TableName) -> Result<Arc<Space>> {
        let path = {
            let directory = self.directory.lock();
            let known = directory.tables.get(&id).filter(|table| table.name.has_table_of(name));
            if let (Some(_), Ok(space)) = (known, self.space(id)) {
                return Ok(space);
            }
            let table = known.cloned().unwrap_or_else(|| directory.path_of(name));
            directory.find(&table).ok_or_else(|| Problem::Missing {
                path: directory.home(&table),
                space: id,
                is_remote: table.remote.is_some(),
                elsewhere: Vec::new(),
            })?
        };
        let file = SourceFile::new(&path)?;
        let page = file.read_to_vec(0, self.page_size().bytes())?;
        if !is_first_page(&page) {
            return Err(Problem::BadHeader { path, problem: BLANK_FIRST_PAGE }.into());
        }
        let found = SpaceHeader(&page).space();
        if found != id {
            return Err(Problem::OtherSpace { path, space: id, found }.into());
        }
        let space = Space::new(id, &path, vec![file], &self.shared);
        space.learn_first_page(&page)?;
        Ok(Arc::new(space))
    }

    /// Makes publishing to an output fail if this file is written to before it has been copied.
    pub fn expect_unchanged(&self, path: &Path) -> Result<()> {
        self.directory.lock().watched.insert(path.to_owned(), last_written(path)?);
        Ok(())
    }

    pub(crate) fn check_unchanged(&self) -> Result<()> {
        for (path, time) in &self.directory.lock().watched {
            if last_written(path)? != *time {
                return Err(Problem::InUse(path.clone()).into());
            }
        }
        Ok(())
    }

    /// Why a table lacks its file.
    pub fn missing_table(&self, id: SpaceId, name: &TableName) -> Problem {
        let directory = self.directory.lock();
        directory.missing(id, &directory.path_of(name))
    }

    /// Whether this is a partial backup that was told to leave the table out.
    pub fn is_excluded(&self, name: &TableName) -> bool {
        self.directory.lock().is_excluded(name)
    }

    /// The files with this extension in the schema folders, as things stand.
    pub fn list_files(&self, extension: &str) -> Result<Vec<(TableName, PathBuf)>> {
        self.directory.lock().list(extension)
    }

    /// The tablespace that a file from [`Self::list_files`] is, if it has a header yet.
    pub fn identify_file(&self, path: &Path) -> Result<Option<SpaceId>> {
        let directory = self.directory.lock();
        if let Some((id, _)) = directory.tables.iter().find(|(_, table)| directory.home(table) == path) {
            return Ok(Some(*id));
        }
        Ok(match directory.overlay.source(path).map(|source| identify(&source)).transpose()? {
            Some(Identity::Space(id)) => Some(id),
            _ => None,
        })
    }
}
