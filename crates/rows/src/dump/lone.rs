//! `.frm` and `.ibd` files without `ibdata1` or a log: in the folders of their schemas, or in the folder that is named.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use recover_config::Settings;
use recover_schema::names::{visible_name, whole_table};
use recover_schema::{TableName, frm};
use recover_storage::{list_folder, list_schema_files, read_small_file};
use recover_tablespace::Tablespace;

use super::source::Source;
use crate::error::{Error, Result};
use crate::table::{Pages, Part, Table, parse_definition};

const LONGEST_FILE: u64 = 16 << 20;

pub(super) struct LoneFiles<'a> {
    settings: &'a Settings,
    /// By extension, and then by `schema/table`.
    files: BTreeMap<String, BTreeMap<String, PathBuf>>,
}

impl<'a> LoneFiles<'a> {
    pub(super) fn new(settings: &'a Settings) -> Self {
        let datadir = &settings.locations.datadir;
        let mut files = BTreeMap::<_, BTreeMap<_, _>>::new();
        for path in list_folder(datadir).into_iter().chain(list_schema_files(datadir)) {
            let path = datadir.join(path);
            let parts =
                [path.parent().and_then(|folder| folder.file_name()), path.file_stem(), path.extension()];
            if let [Some(schema), Some(table), Some(extension)] = parts.map(|part| part?.to_str())
                && let Ok(name) = TableName::new(format!("{schema}/{table}").as_bytes())
            {
                files.entry(extension.to_owned()).or_default().insert(name.to_string(), path.clone());
            }
        }
        Self { settings, files }
    }

    fn with_extension(&self, extension: &str) -> impl Iterator<Item = (&String, &PathBuf)> {
        self.files.get(extension).into_iter().flatten()
    }
}

impl Source for LoneFiles<'_> {
    fn describe(&self) -> String {
        "the rows in the tables' own files, without redo or rollback".to_owned()
    }

    fn list(&self, extension: &str) -> Result<BTreeSet<String>> {
        Ok(self.with_extension(extension).map(|(name, _)| name.clone()).collect())
    }

    fn list_stored(&self) -> Result<BTreeSet<String>> {
        Ok(self.with_extension("ibd").filter_map(|(name, _)| visible_name(name.as_bytes())).collect())
    }

    fn read(&self, name: &str, extension: &str) -> Result<Option<Vec<u8>>> {
        let path = self.files.get(extension).and_then(|files| files.get(name));
        Ok(path.map(|path| read_small_file(path, LONGEST_FILE)).transpose()?)
    }

    fn table(&self, name: &str) -> Result<Table<'_>> {
        let remedy = "Put an .frm file of the same definition beside its .ibd file";
        let frm = self
            .read(name, "frm")?
            .ok_or_else(|| Error::of_table(name, "frm", "its .frm file is missing", remedy))?;
        let definition = parse_definition(name, &frm)?;
        let mut parts = Vec::new();
        for (own_name, path) in self.with_extension("ibd") {
            if whole_table(own_name) == name
                && visible_name(own_name.as_bytes()).is_some()
                && !own_name.contains("#i#")
            {
                let file = Tablespace::open(&self.settings.storage, path, &self.settings.keys)?;
                let innodb =
                    recover_dictionary::Table::of_lone_file(&file, file.id(), own_name, &definition)?;
                parts.push(Part::new(Pages::Lone(file.into()), innodb, &definition)?);
            }
        }
        if parts.is_empty() {
            return Err(Error::of_table(name, "ibd", "it has no .ibd file", "Put that beside its .frm file"));
        }
        Table::new(name, definition, parts)
    }

    fn doubt(&self, name: &str) -> Option<recover_report::Problem> {
        let declared = frm::declared_partitions(&self.read(name, "frm").ok()??);
        let found = self.with_extension("ibd").filter(|(own_name, _)| whole_table(own_name) == name).count();
        let problem = format!("only {found} of its {declared} partitions have a file");
        match Error::of_table(name, "ibd", problem, "Put the others beside its .frm file") {
            Error::Table(problem) if found < declared => Some(*problem),
            _ => None,
        }
    }
}
