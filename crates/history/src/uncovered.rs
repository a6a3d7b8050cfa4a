//! Noticing at once what the log does not cover, so that the operator can take a new backup in time.

use recover_format::Lsn;
use recover_log::MiniTransaction;
use recover_schema::names::sql_name;

use crate::transactions::{DictionaryChange, find_dictionary_changes};
use crate::undo_change::is_change;

/// Finds imports and changes of the undo tablespaces in log that is being archived.
#[derive(Default)]
pub struct Uncovered {
    /// Each with the table that it imports, or none for a change of the undo tablespaces.
    found: Vec<(Lsn, Option<Vec<u8>>)>,
}

impl recover_archive::Lookout for Uncovered {
    fn note(&mut self, mini_transaction: &MiniTransaction<'_>) {
        let lsn = mini_transaction.start;
        find_dictionary_changes(mini_transaction, |change| match change {
            DictionaryChange::Imported(name) => self.found.push((lsn, Some(name))),
            // Discarding a table twice begins like an import.
            DictionaryChange::Discarded(name) => _ = self.found.pop_if(|(_, last)| *last == Some(name)),
            _ => {}
        });
        if is_change(mini_transaction) {
            self.found.push((lsn, None));
        }
    }

    fn warn(&mut self) -> Option<Lsn> {
        for (lsn, table) in &self.found {
            let event = match table {
                Some(name) => {
                    format!("{} got its pages by IMPORT TABLESPACE", sql_name(&String::from_utf8_lossy(name)))
                }
                None => "the server has changed innodb_undo_tablespaces".to_owned(),
            };
            tracing::warn!(
                "coverage ends near LSN {lsn}: {event}, which the log does not have. No earlier backup can be restored \
                 beyond that. Run SET GLOBAL innodb_log_checkpoint_now=ON, or restart a server that lacks that \
                 variable, and take a new full backup"
            );
        }
        self.found.drain(..).map(|(lsn, _)| lsn).next_back()
    }
}
