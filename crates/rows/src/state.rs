//! A directory at one LSN, and its tables by name.

use std::collections::BTreeMap;
use std::path::Path;

use recover_btree::Pages;
use recover_config::Settings;
use recover_dictionary::{Dictionary, ForeignKey, TableRow};
use recover_format::{Lsn, TableId, TrxId};
use recover_report::Problem;
use recover_schema::definition::Definition;
use recover_schema::names::{sql_name, visible_name, whole_table};
use recover_schema::{decode_name, frm};
use recover_sort::SpillPlace;
use recover_trx::TransactionSystem;
use recover_trx::audit::touched_tables;

use crate::error::{Error, Result};
use crate::table::{self, Part, Table, parse_definition};

const RIGHT_FILE: &str = "Put the right file in its place; or recover a copy, and start a server on it, which finishes \
                          any DDL statement that was under way";

/// A transaction that is open in a [`State`] and has changed a table.
#[derive(Clone, Copy)]
pub(crate) struct Writer {
    pub id: TrxId,
    /// Whether it has filled the table without undo records.
    pub was_empty: bool,
}

/// A directory after redo, and perhaps after rollback. Its changed pages are only staged.
pub struct State<'a> {
    pub(crate) pages: Pages<'a>,
    pub(crate) system: TransactionSystem,
    pub(crate) dictionary: Dictionary<'a>,
    pub(crate) settings: &'a Settings,
    pub(crate) lsn: Lsn,
    pub(crate) foreign_keys: Vec<ForeignKey>,
    /// The rows of each table or of its partitions, by the name of the table.
    pub(crate) rows: BTreeMap<String, Vec<TableRow>>,
    pub(crate) problems: Vec<Problem>,
}

impl<'a> State<'a> {
    /// `lsn` is where redo has stopped, and `problems` are the harmed tables that the closing check has found.
    pub fn new(pages: Pages<'a>, settings: &'a Settings, lsn: Lsn, problems: Vec<Problem>) -> Result<Self> {
        let dictionary = Dictionary::open(pages.pool)?;
        let mut rows = BTreeMap::<_, Vec<_>>::new();
        for row in dictionary.all_tables()? {
            // The table of a vector index has none of the user's rows.
            if let Some(name) = visible_name(&row.name).filter(|_| !row.display_name().contains("#i#")) {
                rows.entry(name).or_default().push(row);
            }
        }
        let (system, foreign_keys) = (TransactionSystem::scan(pages.pool)?, dictionary.foreign_keys()?);
        Ok(Self { pages, system, dictionary, settings, lsn, foreign_keys, rows, problems })
    }

    /// A small file beside the tables, as it is at this LSN.
    pub fn read(&self, name: &str, extension: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.pages.pool.spaces().files().read(&Path::new(name).with_added_extension(extension))?)
    }

    pub(crate) fn spill_place(&self) -> SpillPlace {
        SpillPlace {
            storage: self.settings.storage.clone(),
            folder: self.settings.temporary_folder.clone(),
            is_encrypted: self.pages.pool.spaces().has_key_file(),
        }
    }

    /// What the open transactions for which `is_wanted` holds have changed.
    pub(crate) fn writers(
        &self,
        is_wanted: impl Fn(TrxId) -> bool,
    ) -> Result<BTreeMap<TableId, Vec<Writer>>> {
        let mut writers = BTreeMap::<_, Vec<_>>::new();
        for transaction in self.system.unfinished.iter().filter(|transaction| is_wanted(transaction.id)) {
            for table in touched_tables(self.pages.pool, transaction)? {
                writers
                    .entry(table.id)
                    .or_default()
                    .push(Writer { id: transaction.id, was_empty: table.was_empty });
            }
        }
        Ok(writers)
    }

    /// Opens a table, once its definition has been held against the dictionary.
    pub(crate) fn table(&self, name: &str) -> Result<Table<'a>> {
        let is_about_it = |problem: &&Problem| {
            problem.table.as_deref().is_some_and(|table| whole_table(table) == sql_name(name))
        };
        if let Some(problem) = self.problems.iter().find(is_about_it) {
            return Err(Error::Table(problem.clone().into()));
        }
        let refuse = |problem| Error::of_table(name, "frm", problem, RIGHT_FILE);
        let rows = self.rows.get(name).ok_or_else(|| refuse("InnoDB's dictionary does not know it"))?;
        let frm = self.read(name, "frm")?.ok_or_else(|| refuse("its .frm file is missing"))?;
        let definition = parse_definition(name, &frm)?;
        let declared = self.read(name, "par")?.and_then(|file| frm::partition_count(&file));
        if frm::is_partitioned(&frm) && declared.is_some_and(|count| count != rows.len()) {
            return Err(refuse("it has other partitions than its .par file says"));
        }
        let parts = rows.iter().map(|row| self.part(name, row, &definition)).collect::<Result<_>>()?;
        let mut table = Table::new(name, definition, parts)?;
        let own_keys = self.foreign_keys.iter().filter(|key| key.child == name);
        table.additions.foreign_keys = own_keys.clone().map(ForeignKey::clause).collect();
        let unindexed =
            own_keys.filter(|key| table.definition.lacks_index_for(&key.name, &key.child_columns));
        table.unindexed_keys = unindexed.map(|key| key.name.clone()).collect();
        if let [TableRow { is_remote: true, .. }] = rows[..] {
            table.additions.data_directory = self.read(name, "isl")?.and_then(|link| folder_in_link(&link));
        }
        Ok(table)
    }

    fn part(&self, name: &str, row: &TableRow, definition: &Definition) -> Result<Part<'a>> {
        if !self.dictionary.is_defined_by(row, definition)? {
            return Err(Error::of_table(
                name,
                "frm",
                "its .frm file describes other columns than InnoDB has",
                RIGHT_FILE,
            ));
        }
        let (problem, remedy) = match self.dictionary.load(row) {
            Ok(Some(innodb)) => {
                return Part::new(table::Pages::Directory(self.pages.pool, row.clone()), innodb, definition);
            }
            Ok(None) => {
                let problem = format!("{} is discarded or given up", decode_name(&row.display_name()));
                (problem, "Take its rows from another backup")
            }
            Err(recover_btree::Error::Unsupported(reason)) => {
                (reason.into(), "Recover a copy, and read the table with a server")
            }
            Err(error) => return Err(error.into()),
        };
        Err(Error::of_table(name, "ibd", problem, remedy))
    }
}

/// A link is `FOLDER/schema/table.ibd`.
fn folder_in_link(link: &[u8]) -> Option<Vec<u8>> {
    let folder = link.trim_ascii_end().rsplitn(3, |byte| *byte == b'/').nth(2)?;
    Some([folder, b"/"].concat())
}
