//! `innodb_corrupted_pages`, in which `mariadb-backup --log-innodb-page-corruption` lists the pages that it
//! could not read. It has two lines for each table: `schema/table` and the tablespace id, and then page numbers.

use std::path::Path;

use recover_datadir::TableFiles;
use recover_dictionary::TableRow;
use recover_format::{PageNumber, SpaceId};
use recover_history::BackupPages;
use recover_report::Report;
use recover_schema::TableName;
use recover_schema::names::quoted_name;
use recover_storage::{read_small_file, text_lines};
use recover_tablespace::StoredPage;

use crate::closing::Closing;
use crate::completeness::each_used_page;
use crate::error::Result;

const FILE_NAME: &str = "innodb_corrupted_pages";

impl Closing<'_> {
    pub(crate) fn check_corrupted_pages(&mut self) -> Result<()> {
        let request = &self.base.settings.request;
        let datadir = &self.base.settings.locations.datadir;
        let mut listed = std::collections::BTreeMap::<(Option<u32>, String), Vec<u32>>::new();
        for folder in [datadir].into_iter().chain(&request.incremental_dirs) {
            let path = folder.join(FILE_NAME);
            if !path.exists() {
                continue;
            }
            let lines = text_lines(&read_small_file(&path, 64 << 20)?);
            for [name, pages] in lines.as_chunks().0 {
                let name = String::from_utf8_lossy(name);
                let pages = String::from_utf8_lossy(pages);
                let (name, id) = name.rsplit_once(' ').unwrap_or((&name, ""));
                let numbers = pages.split(' ').flat_map(str::parse::<u32>);
                listed.entry((id.parse().ok(), name.to_owned())).or_default().extend(numbers);
            }
        }
        let known = self.problems.len();
        for ((id, listed_name), pages) in &listed {
            // The table may have been renamed since, or dropped, or rebuilt by a server that could read it.
            let row = self.catalog.live().find(|row| Some(row.space.0) == *id);
            let name = &row.map_or(listed_name.clone(), TableRow::display_name);
            let lost = match row {
                Some(row) if row.space != SpaceId::SYSTEM => self.still_corrupted(row, pages)?,
                None if id.is_some_and(|id| self.spaces.is_dropped(SpaceId(id))) => None,
                _ => Some(pages.clone()),
            };
            let Some(lost) = lost else { continue };
            let numbers: Vec<_> = lost.iter().map(ToString::to_string).collect();
            let problem =
                format!("{FILE_NAME} says that the backup could not read page {}", numbers.join(", "));
            let remedy = format!(
                "Use another backup; or save what can be read, and run DROP TABLE {} on the server",
                quoted_name(name)
            );
            self.problems.push(self.problem(Some(name), Path::new(FILE_NAME), problem, remedy));
        }
        if !listed.is_empty() && self.problems.len() == known {
            self.spaces.files().remove(Path::new(FILE_NAME));
        }
        Ok(())
    }

    /// `None` if none of the pages is in use, or the log has written them all anew.
    fn still_corrupted(&self, row: &TableRow, pages: &[u32]) -> Result<Option<Vec<u32>>> {
        let table = TableName::new(&row.name)?;
        if TableFiles::of(self.spaces).skips(&table) {
            return Ok(None);
        }
        let Ok(space) = TableFiles::of(self.spaces).examine(row.space, &table) else {
            return Ok(Some(pages.to_vec()));
        };
        let mut lost = Vec::new();
        for page in pages {
            let range = *page..page.saturating_add(1);
            let used = each_used_page::<crate::Error>(&space, range.clone(), |number: PageNumber| {
                let mut is_rebuilt = false;
                space.walk(range.clone(), |_, state| is_rebuilt = matches!(state, StoredPage::Intact(_)))?;
                if !(is_rebuilt && space.is_staged(number)) {
                    lost.push(*page);
                }
                Ok(())
            });
            // The page that says whether it is in use may be corrupted too.
            if used.is_err() {
                lost.push(*page);
            }
        }
        Ok(if lost.is_empty() { None } else { Some(lost) })
    }
}

/// Whether a report has a problem that comes from a backup's list of corrupted pages.
pub fn backup_pages(report: &Report) -> BackupPages {
    let is_listed = report.problems.iter().any(|problem| problem.file.as_deref() == Some(FILE_NAME));
    if is_listed { BackupPages::Corrupted } else { BackupPages::Sound }
}
