//! Whole tables as text, in an order that loads.

mod contents;
mod lone;
mod objects;
mod scan;
mod source;

use std::io::Write;
use std::path::PathBuf;

use rayon::prelude::*;
use recover_config::Settings;
use recover_report::Problem;
use recover_schema::names::{quoted_name, sql_name};
use recover_schema::sql::identifier;

use self::contents::Contents;
use self::lone::LoneFiles;
use self::scan::Scan;
use self::source::{Directory, Source};
use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::format::sql::{FOR_CREATING, SESSION};
use crate::format::{Format, RowWriter, can_insert_history};
use crate::sink::{Sink, Stream};
use crate::state::State;
use crate::summary::{Summary, WrittenTable};
use crate::table::{Table, schema_of};

/// Under `--to`, the file with the schemas and the views.
const VIEWS_FILE: &str = "views.sql";

/// What to dump, and how.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Dump {
    /// As SQL shows them, or `SCHEMA.*`. Without any, all but those of the server's own schemas.
    pub tables: Vec<String>,
    /// How to write them.
    pub format: Format,
    /// A new folder for a file for each table. Without one, all goes to one stream.
    pub to: Option<PathBuf>,
    /// Whether to go on past damage, and without `ibdata1` or the log.
    pub salvage: bool,
}

/// Writes the committed rows of a state that has been rolled back.
pub fn dump(state: &State<'_>, request: &Dump, out: &mut (dyn Write + Send)) -> Result<Summary> {
    let mut summary =
        Dumper { source: &Directory::new(state)?, request, settings: state.settings }.run(out)?;
    summary.reached_lsn = Some(state.lsn);
    Ok(summary)
}

/// Writes the rows that `.ibd` files hold as they are, going by their `.frm` files. `reason` is why no more is possible.
pub fn dump_lone_files(
    settings: &Settings,
    request: &Dump,
    reason: &str,
    out: &mut (dyn Write + Send),
) -> Result<Summary> {
    let mut summary = Dumper { source: &LoneFiles::new(settings), request, settings }.run(out)?;
    let problem = format!(
        "the tables were read from their own files alone, because: {reason}. Unless the server had stopped cleanly, \
         rows may be missing, outdated or uncommitted. Foreign keys are lost"
    );
    let remedy = "Check the rows, and add the foreign keys again".to_owned();
    summary.problems.insert(0, Problem::new("ibdata1".to_owned(), problem, remedy));
    Ok(summary)
}

struct Dumper<'a> {
    source: &'a dyn Source,
    request: &'a Dump,
    settings: &'a Settings,
}

impl Dumper<'_> {
    fn run(&self, out: &mut (dyn Write + Send)) -> Result<Summary> {
        let contents = Contents::list(self.source, self.request)?;
        let mut summary = Summary { left_out: contents.left_out.clone(), ..Summary::default() };
        match &self.request.to {
            Some(path) => self.write_files(&contents, &Folder::create(path, self.settings)?, &mut summary)?,
            None => {
                let mut stream = Stream(out);
                let mut sink = Sink::new(&mut stream);
                self.write_stream(&contents, &mut sink, &mut summary)?;
                sink.flush()?;
            }
        }
        Ok(summary)
    }

    fn is_sql(&self) -> bool {
        self.request.format == Format::Sql
    }

    fn write_stream(&self, contents: &Contents, sink: &mut Sink<'_>, summary: &mut Summary) -> Result<()> {
        if self.request.format == Format::Csv && contents.tables.len() > 1 {
            let advice =
                "one stream of CSV holds one table. Name it with --table, or give --to for a file for each";
            return Err(Error::Request(advice.to_owned()));
        }
        if self.is_sql() {
            self.begin_script(sink, &contents.schemas)?;
        }
        for name in &contents.tables {
            if let Some(table) = self.open(name, summary)? {
                let names_table = contents.tables.len() > 1;
                absorb(summary, self.write_table(sink, &table, "", names_table)?);
            }
        }
        if self.is_sql() {
            objects::write_views(sink, contents, summary);
            end_script(sink, summary);
        }
        Ok(())
    }

    fn write_files(&self, contents: &Contents, folder: &Folder, summary: &mut Summary) -> Result<()> {
        let write_file = |name: &String| {
            let mut own = Summary::default();
            let Some(table) = self.open(name, &mut own)? else { return Ok(own) };
            folder.write(&format!("{name}.{}", self.request.format.extension()), |sink| {
                if !self.is_sql() {
                    return self.write_table(sink, &table, "", false);
                }
                // The files load in any order, so a sequence may be created by a table that draws from it.
                let is_used = |(name, _): &&(String, _)| table.definition.uses_sequence(&quoted_name(name));
                let sequences: Vec<_> = contents.sequences.iter().filter(is_used).collect();
                let names = sequences.iter().map(|(name, _)| name).chain([name]);
                self.begin_script(
                    sink,
                    &names.filter_map(|name| Some(name.split_once('/')?.0.to_owned())).collect(),
                )?;
                for (name, definition) in sequences {
                    let name = format!("IF NOT EXISTS {}", quoted_name(name));
                    sink.statement(definition.create_statement(&name, &Default::default()));
                }
                let condition = if table.definition.is_sequence { "IF NOT EXISTS " } else { "" };
                let own = self.write_table(sink, &table, condition, false)?;
                end_script(sink, &own);
                Ok(own)
            })
        };
        for own in contents.tables.par_iter().map(write_file).collect::<Result<Vec<_>>>()? {
            absorb(summary, own);
        }
        if !self.is_sql() {
            return Ok(());
        }
        folder.write(VIEWS_FILE, |sink| {
            self.begin_script(sink, &contents.schemas)?;
            objects::write_views(sink, contents, summary);
            end_script(sink, summary);
            Ok(())
        })
    }

    /// `None` for a table that cannot be read, which is then among the problems.
    fn open(&self, name: &str, summary: &mut Summary) -> Result<Option<Table<'_>>> {
        let error = match self.source.table(name) {
            Ok(table) => return Ok(Some(table)),
            Err(Error::Tree(error)) if self.request.salvage => {
                Error::of_table(name, "ibd", error, "Take its rows from a backup")
            }
            Err(error) => error,
        };
        let Error::Table(mut problem) = error else { return Err(error) };
        problem.problem = format!("it is left out: {}", problem.problem);
        summary.problems.push(*problem);
        Ok(None)
    }

    fn begin_script(&self, sink: &mut Sink<'_>, schemas: &std::collections::BTreeSet<String>) -> Result<()> {
        sink.comment(&format!("Written by recover dump: {}", self.source.describe()));
        sink.text(SESSION);
        sink.text(FOR_CREATING);
        sink.text("/*M!101100 SET system_versioning_insert_history = 1 */;\n");
        for schema in schemas {
            let options = self.source.read(&format!("{schema}/db"), "opt")?.unwrap_or_default();
            sink.statement(recover_schema::objects::create_schema(&schema_of(schema), &options));
        }
        Ok(())
    }

    /// `condition` goes before the name in `CREATE TABLE`.
    fn write_table(
        &self,
        sink: &mut Sink<'_>,
        table: &Table<'_>,
        condition: &str,
        names_table: bool,
    ) -> Result<Summary> {
        let _span = tracing::debug_span!("table", name = %table.name).entered();
        let mut summary = Summary::default();
        summary.problems.extend(self.source.doubt(&table.name));
        if self.is_sql() {
            sink.text("\n");
            sink.statement(format!("USE {}", identifier(&schema_of(&table.name))));
            table.write_creation(sink, condition);
            for column in table.definition.zoned_columns() {
                summary.warnings.push(format!(
                    "the load computes the column {} of {} in UTC, which may give other values than it has. \
                     --format csv has those",
                    identifier(&column.name),
                    table.sql_name()
                ));
            }
            if table.definition.versioning.is_some() && can_insert_history(table) {
                sink.comment("These rows have history, and load only into MariaDB 10.11 or later.");
            }
            if table.definition.versioning.is_some() && !can_insert_history(table) {
                summary
                    .left_out
                    .push(format!("the history of {}, which is by transaction ids", table.sql_name()));
            }
        }
        let writer = RowWriter::new(self.request.format, table, names_table);
        writer.begin(sink);
        // Several tables share the memory if they are written side by side.
        let tables = if self.request.to.is_some() { rayon::current_num_threads() } else { 1 };
        let mut rows = 0;
        for part in &table.parts {
            let memory = self.settings.budget.sorting / tables;
            let scan = Scan::new(table, part, &writer, self.source.uncommitted(part), memory);
            rows += if self.request.salvage {
                scan.salvage(sink, &mut summary.problems)?
            } else {
                scan.write(sink)?
            };
        }
        if self.is_sql()
            && let Some(file) = self.source.read(&table.name, "TRG")?
        {
            objects::write_triggers(sink, &table.name, &file, &mut summary);
        }
        summary.tables.push(WrittenTable { name: sql_name(&table.name), rows: Some(rows) });
        Ok(summary)
    }
}

fn absorb(summary: &mut Summary, other: Summary) {
    summary.tables.extend(other.tables);
    summary.left_out.extend(other.left_out);
    summary.problems.extend(other.problems);
    summary.warnings.extend(other.warnings);
}

/// The last line shows that a script is not cut short.
fn end_script(sink: &mut Sink<'_>, summary: &Summary) {
    sink.text("\n");
    for what in &summary.left_out {
        sink.comment(&format!("Left out: {what}"));
    }
    for problem in &summary.problems {
        sink.comment(&format!(
            "Problem: {}: {}",
            problem.table.as_deref().unwrap_or_default(),
            problem.problem
        ));
    }
    sink.comment("The dump ends here.");
}
