//! The SQL that takes committed transactions back on a live server. For each of them, newest first:
//!
//! | Part | Does |
//! |---|---|
//! | Check | Makes sure that the tables still fit. Locks each row, and makes sure that it is as the transaction left it |
//! | Undo | Takes each change back, newest first, so that no unique key is violated on the way |
//! | Mend | With triggers, gives each row its old values once more |
//! | Verify | Makes sure that each row is as the transaction found it, and that no foreign key is broken |
//!
//! Foreign keys are not checked meanwhile, and so do not cascade: what cascaded then is among the changes. A client that
//! goes on after an error must not commit half, so the checks are counted, and the last statement decides by that.

mod conditions;
mod definitions;
mod script;

use std::io::Write;

use recover_dictionary::ForeignKey;
use recover_format::TrxId;
use recover_schema::objects::Trigger;

use self::script::Script;
use crate::changes::{Change, Changes, Order};
use crate::error::{Error, Result};
use crate::format::sql::SESSION;
use crate::sink::{Sink, Stream};
use crate::state::State;

/// 10.5 prepares a `SIGNAL` only inside a block.
const BEGIN: &str = "SET autocommit = 0, @problem = NULL, @checks = 0;\n\
    SET @fail = 'BEGIN NOT ATOMIC SIGNAL SQLSTATE ''45000'' SET MESSAGE_TEXT = @problem; END';\n\
    SET TRANSACTION ISOLATION LEVEL REPEATABLE READ;\nSTART TRANSACTION;\n";
const STOP_AT_A_PROBLEM: &str = "EXECUTE IMMEDIATE IF(@problem IS NULL, 'DO 0', @fail);\n";

/// A script that is being written.
pub struct Revert {
    /// Until it has been written.
    header: Option<Vec<String>>,
    has_triggers: bool,
    foreign_keys: Vec<ForeignKey>,
    checks: u64,
}

impl Revert {
    /// `header` has its first comments, and `trigger_files` are the `.TRG` files of all its tables.
    /// Those and `foreign_keys` are the latest that are known.
    pub fn new(mut header: Vec<String>, trigger_files: &[Vec<u8>], foreign_keys: Vec<ForeignKey>) -> Self {
        header.push(
            "Pipe it into mariadb. If a row has changed since, it fails and changes nothing.".to_owned(),
        );
        if trigger_files.is_empty() {
            header.push("No triggers are known on these tables.".to_owned());
        } else {
            header.push(
                "These triggers will fire on its statements. What they do to other rows stays, and does not cascade:".to_owned(),
            );
        }
        for file in trigger_files {
            match Trigger::parse_all(file) {
                Ok(triggers) => {
                    header.extend(triggers.iter().map(|trigger| format!("  {}", trigger.headline())))
                }
                Err(problem) => header.push(format!("  those of a file that cannot be used: {problem}")),
            }
        }
        Self { header: Some(header), has_triggers: !trigger_files.is_empty(), foreign_keys, checks: 0 }
    }

    /// Adds the transaction `id`, which is open in `state` and older than those added before.
    pub fn add(
        &mut self,
        state: &State<'_>,
        id: TrxId,
        names: &[String],
        out: &mut (dyn Write + Send),
    ) -> Result<()> {
        let changes = Changes::find(state, id, names)?;
        let mut stream = Stream(out);
        let mut sink = Sink::new(&mut stream);
        if let Some(header) = self.header.take() {
            header.iter().for_each(|line| sink.comment(line));
            sink.text(SESSION);
            sink.text(BEGIN);
        }
        let mut script = Script::new(sink, &self.foreign_keys, &mut self.checks, self.has_triggers);
        let order = Order::NewestFirst;

        script.sink.text(&format!("\n-- Transaction {id}: the rows must be as it left them.\n"));
        changes.tables.iter().try_for_each(|table| script.check_table(table))?;
        changes.each(order, |change| change.is_last, |change| script.check(current(change)?))?;
        script.sink.text(STOP_AT_A_PROBLEM);
        script.sink.text("\n-- Its changes, backwards.\n");
        changes.each(order, |_| true, |change| script.undo(current(change)?))?;
        if self.has_triggers {
            script.sink.text("\n-- What triggers have disturbed.\n");
            changes.each(order, |change| change.is_first, |change| script.mend(current(change)?))?;
        }
        script.sink.text("\n-- The rows must be as it found them.\n");
        changes.each(
            order,
            |change| change.is_first || change.is_last,
            |change| script.verify(current(change)?),
        )?;
        script.sink.text(STOP_AT_A_PROBLEM);
        script.sink.flush()
    }

    /// Without this, a script commits nothing.
    pub fn finish(self, out: &mut (dyn Write + Send)) -> Result<()> {
        let mut stream = Stream(out);
        let mut sink = Sink::new(&mut stream);
        sink.text(&format!(
            "\nSET @problem = IF(@checks <=> {}, @problem, IFNULL(@problem, 'A check has failed to run. Nothing is changed'));\n\
             EXECUTE IMMEDIATE IF(@problem IS NULL, 'COMMIT', 'ROLLBACK');\n{STOP_AT_A_PROBLEM}",
            self.checks
        ));
        sink.flush()
    }
}

/// The change as a statement sees it, to which the history of a system-versioned table is no row.
fn current(change: Change<'_>) -> Result<Change<'_>> {
    if let Some(row) = change.before.filter(|row| change.is_first && !row.is_current()) {
        return Err(Error::Unsupported(format!(
            "the transaction has changed the history of {0}, which no statement can put back. Get the table as it was \
             with recover dump --before-trx and --table {0}",
            row.table.sql_name()
        )));
    }
    let [before, after] = [change.before, change.after].map(|side| side.filter(|row| row.is_current()));
    Ok(Change { before, after, ..change })
}
