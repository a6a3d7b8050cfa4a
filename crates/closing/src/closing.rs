//! What all checks look at, and where they put what they find.

use std::collections::BTreeSet;
use std::path::Path;

use recover_datadir::{TableFiles, Tablespaces};
use recover_dictionary::{Dictionary, TableRow};
use recover_format::SpaceId;
use recover_history::Base;
use recover_replay::{AbsentImport, Catalog};
use recover_report::Problem;
use recover_schema::TableName;
use recover_schema::names::{fulltext_parent, is_intermediate, sql_name};

pub(crate) struct Closing<'a> {
    pub base: &'a Base,
    pub spaces: &'a Tablespaces,
    pub dictionary: Dictionary<'a>,
    pub catalog: Catalog,
    pub absent_imports: &'a [AbsentImport],
    /// The names in rows of the dictionary that an unfinished transaction has written.
    pub changing: BTreeSet<String>,
    pub problems: Vec<Problem>,
    pub warnings: Vec<String>,
}

impl Closing<'_> {
    pub(crate) fn is_for_output(&self) -> bool {
        self.base.settings.output().is_some()
    }

    /// A path as the report shows it.
    pub(crate) fn show(&self, path: &Path) -> String {
        path.strip_prefix(&self.base.settings.locations.datadir).unwrap_or(path).display().to_string()
    }

    /// `table` is InnoDB's name.
    pub(crate) fn problem(
        &self,
        table: Option<&str>,
        file: &Path,
        problem: String,
        remedy: String,
    ) -> Problem {
        let mut problem = Problem::new(self.show(file), problem, remedy);
        problem.table = table.map(sql_name);
        problem
    }

    /// The tables that must have their pages. The server clears the others away, or they were given up.
    pub(crate) fn settled_tables(&self) -> Vec<(&TableRow, TableName)> {
        let (mut tables, request) = (Vec::new(), &self.base.settings.request);
        for row in self.catalog.live().filter(|row| !row.is_discarded) {
            let text = row.display_name();
            if let Ok(name) = TableName::new(&row.name)
                && !is_intermediate(&text)
                && request.concerns(&text)
                && (request.reading.is_none() || fulltext_parent(&text).is_none())
                && !self.changing.contains(&text)
                && (row.space == SpaceId::SYSTEM || !TableFiles::of(self.spaces).skips(&name))
            {
                tables.push((row, name));
            }
        }
        let ids: BTreeSet<_> = tables.iter().map(|(row, _)| row.id).collect();
        tables.retain(|(row, _)| fulltext_parent(&row.display_name()).is_none_or(|id| ids.contains(&id)));
        tables
    }
}
