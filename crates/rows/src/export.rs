//! Tables as files for `IMPORT TABLESPACE`, with the scripts that import them.

use std::path::Path;

use recover_btree::{DELETE_MARK, Route, Tree};
use recover_closing::each_used_page;
use recover_datadir::Space;
use recover_dictionary::TableRow;
use recover_format::{PageNumber, SpaceId};
use recover_schema::definition::KeyKind;
use recover_schema::names::{names_table, warn_of_unknown};
use recover_schema::objects::create_schema;
use recover_schema::sql::identifier;
use recover_trx::Rollback;

use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::format::can_insert_history;
use crate::format::sql::{FOR_CREATING, SESSION};
use crate::sink::Sink;
use crate::state::State;
use crate::summary::{Summary, WrittenTable};
use crate::table::{Pages, Part, Table, own_name_of, schema_of};

const COPY_START: &str = r#"#!/bin/sh
# Copies the exported files into the data directory of the server that is to import them.
set -eu
datadir=$(cd "${1:?usage: sh copy.sh DATADIR}" && pwd)
cd "$(dirname "$0")"
put() {
    if [ -e "$datadir/$2.ibd" ]; then
        echo "$datadir/$2.ibd exists. Has create.sql run?" >&2
        exit 1
    fi
    for extension in ibd cfg; do
        cp "./$1.$extension" "$datadir/$2.$extension"
        chown --reference="$datadir" "$datadir/$2.$extension"
    done
}
"#;

/// Current rows end in 2038 before MariaDB 11.5, and in 2106 from then on. Each takes the other's for history.
const OTHER_END_OF_TIME: &str = "EXECUTE IMMEDIATE IF(@is_lost, 'SIGNAL SQLSTATE ''45000'' SET MESSAGE_TEXT = ''This \
    release takes the current rows of that versioned table for history. Drop it, and use recover dump'' ', 'DO 0');\n";

/// The three steps of an import.
#[derive(Default)]
struct Scripts {
    create: Sink<'static>,
    /// The end of the first step, last statement first: a table cannot be opened once its sequence is discarded.
    discards: Vec<String>,
    copy: String,
    import: Sink<'static>,
}

/// Writes the `.ibd`, `.cfg` and `.frm` files of the tables that are asked for, from a state that has been rolled back.
pub fn export(state: &State<'_>, typed: &[String], to: &Path) -> Result<Summary> {
    for typed in typed {
        if let Some(text) = warn_of_unknown("--table", typed, state.rows.keys().map(String::as_str)) {
            return Err(Error::Request(text));
        }
    }
    let names = state.rows.keys().filter(|name| typed.iter().any(|typed| names_table(typed, name)));
    let mut tables = names.map(|name| state.table(name)).collect::<Result<Vec<_>>>()?;
    // Defaults draw from sequences.
    tables.sort_by_key(|table| !table.definition.is_sequence);
    for table in &tables {
        if let Some(reason) = find_obstacle(state, table)? {
            let name = table.sql_name();
            return Err(Error::Unsupported(format!(
                "no server imports {name}, because {reason}. Use recover dump --table {name} instead"
            )));
        }
    }

    let folder = Folder::create(to, state.settings)?;
    let mut summary = Summary { reached_lsn: Some(state.lsn), ..Summary::default() };
    let mut scripts = Scripts { copy: COPY_START.to_owned(), ..Scripts::default() };
    scripts.create.text(&format!("{SESSION}{FOR_CREATING}"));
    scripts.import.text(SESSION);
    for table in &mut tables {
        let _span = tracing::debug_span!("table", name = %table.name).entered();
        table.additions.data_directory = None;
        table.additions.row_format =
            table.parts.iter().filter_map(row_of).find_map(TableRow::older_row_format);
        write_files(state, table, &folder)?;
        scripts.add(state, table)?;
        if state.read(&table.name, "TRG")?.is_some() {
            summary.left_out.push(format!("the triggers of {}, which recover dump has", table.sql_name()));
        }
        summary.tables.push(WrittenTable { name: table.sql_name(), rows: None });
    }
    scripts.discards.iter().rev().for_each(|discard| scripts.create.statement(discard));
    folder.write_bytes("create.sql", &scripts.create.bytes)?;
    folder.write_bytes("copy.sh", scripts.copy.as_bytes())?;
    folder.write_bytes("import.sql", &scripts.import.bytes)?;
    summary.steps = Some(scripts.describe(&folder.path));
    Ok(summary)
}

fn row_of<'a>(part: &'a Part<'_>) -> Option<&'a TableRow> {
    if let Pages::Directory(_, row) = &part.pages { Some(row) } else { None }
}

fn find_obstacle(state: &State<'_>, table: &Table<'_>) -> Result<Option<&'static str>> {
    let (definition, writers) = (&table.definition, state.writers(|_| true)?);
    if definition.has_key(KeyKind::Vector) {
        return Ok(Some("it has a vector index"));
    }
    if String::from_utf8_lossy(&definition.partitioning).starts_with(" PARTITION BY SYSTEM_TIME") {
        return Ok(Some("it has partitions of history"));
    }
    if definition.has_old_times() {
        return Ok(Some("it has times in the format of before MariaDB 10.1"));
    }
    for row in table.parts.iter().filter_map(row_of) {
        let indexes = state.dictionary.indexes(row.id)?;
        if row.space == SpaceId::SYSTEM {
            return Ok(Some("it lies in the system tablespace"));
        } else if writers.contains_key(&row.id) {
            return Ok(Some("it has an open transaction that only a server can roll back"));
        } else if indexes.iter().any(|index| index.is_marked_corrupt()) {
            return Ok(Some("one of its indexes is marked corrupt"));
        } else if !definition.has_key(KeyKind::Fulltext)
            && state.dictionary.has_hidden_column(row, definition)?
        {
            return Ok(Some("it has a hidden column that a dropped FULLTEXT index has left"));
        }
    }
    Ok(None)
}

fn write_files(state: &State<'_>, table: &Table<'_>, folder: &Folder) -> Result<()> {
    let (pages, settings) = (state.pages, state.settings);
    for part in &table.parts {
        let Some(row) = row_of(part) else { continue };
        let merge = Rollback {
            pages,
            system: &state.system,
            memory: settings.budget.sorting,
            storage: settings.storage.clone(),
            temporary_folder: settings.temporary_folder.clone(),
            encrypts_spills: pages.pool.spaces().has_key_file(),
            announce: &|_| {},
            progress: &|_| {},
        };
        merge.merge_buffered_changes(&part.innodb)?;
        part.innodb.secondary.iter().try_for_each(|index| purge(pages, &index.tree))?;
        pages.pool.flush()?;
        let (name, space) = (&part.innodb.name, pages.pool.spaces().space(row.space)?);
        folder.write(&format!("{name}.ibd"), |sink| copy_pages(&space, sink))?;
        let metadata = state.dictionary.transport_file(row, &part.innodb, table.additions.auto_increment)?;
        folder.write_bytes(&format!("{name}.cfg"), &metadata)?;
    }
    for extension in ["frm", "par"] {
        if let Some(bytes) = state.read(&table.name, extension)? {
            folder.write_bytes(&format!("{}.{extension}", table.name), &bytes)?;
        }
    }
    Ok(())
}

/// Removes the deleted entries of a secondary index. An import would do that itself, but it fails at those of an
/// R-tree, and miscounts those of an instantly altered table.
fn purge(pages: recover_btree::Pages<'_>, index: &Tree) -> recover_btree::Result<()> {
    index.edit(pages, Route::Everywhere, &|leaf, _| {
        leaf.rewrite(|record, rewriter| {
            if record.is_some_and(|record| index.layout.info_bits(record) & DELETE_MARK == 0) {
                rewriter.keep();
            }
            Ok(())
        })
    })
}

/// As they are stored, so that what was encrypted stays so. Free pages become zeros: they may be torn, or hold rows
/// that were deleted.
fn copy_pages(space: &Space, sink: &mut Sink<'_>) -> Result<()> {
    let flags = space.flags()?;
    let size = flags.physical_size();
    let (mut stored, mut written) = (vec![0; flags.page_size().bytes()], 0);
    let mut copy = |sink: &mut Sink<'_>, number: PageNumber, is_bitmap: bool| -> Result<()> {
        space.read_stored(number, &mut [&mut stored[..]])?;
        // A server from 11.0 on may never have written a bitmap.
        if !is_bitmap || stored.iter().any(|byte| *byte != 0) {
            space.decode(number, &mut stored.clone())?;
        }
        sink.bytes.extend_from_slice(&stored[..size]);
        sink.relieve()
    };
    let mut fill_up_to = |sink: &mut Sink<'_>, end: u32, next: Option<PageNumber>| -> Result<()> {
        for number in written..end {
            // The change buffer's bitmap follows each page of descriptors.
            if number as usize % size == 1 && next.is_some() {
                copy(sink, PageNumber(number), true)?;
            } else {
                sink.bytes.resize(sink.bytes.len() + size, 0);
                sink.relieve()?;
            }
        }
        written = end + 1;
        next.map_or(Ok(()), |next| copy(sink, next, false))
    };
    each_used_page(space, 0..space.size(), |number| fill_up_to(sink, number.0, Some(number)))?;
    fill_up_to(sink, space.size(), None)
}

fn for_shell(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

impl Scripts {
    fn add(&mut self, state: &State<'_>, table: &Table<'_>) -> Result<()> {
        let (folder, _) = table.name.split_once('/').unwrap_or_default();
        let (schema, name) = (schema_of(&table.name), table.unqualified());
        let options = state.read(&format!("{folder}/db"), "opt")?.unwrap_or_default();
        self.create.statement(create_schema(&schema, &options));
        for script in [&mut self.create, &mut self.import] {
            script.statement(format!("USE {}", identifier(&schema)));
        }
        table.write_creation(&mut self.create, "");
        for part in &table.parts {
            let file = &part.innodb.name;
            let Some((_, partition)) = file.rsplit_once('#').filter(|_| *file != table.name) else {
                self.transport(&schema, &name, file, file);
                continue;
            };
            // No server imports a partition, but it exchanges one for a table.
            let twin = format!("recover_import_{}", part.innodb.id);
            self.create.statement(format!("CREATE TABLE {twin} LIKE {name}"));
            self.create.statement(format!("ALTER TABLE {twin} REMOVE PARTITIONING"));
            self.transport(&schema, &twin, file, &format!("{folder}/{twin}"));
            let partition = identifier(&own_name_of(partition));
            self.import
                .statement(format!("ALTER TABLE {name} EXCHANGE PARTITION {partition} WITH TABLE {twin}"));
            self.import.statement(format!("DROP TABLE {twin}"));
        }
        if let Some(period) = table.definition.versioning.filter(|_| can_insert_history(table)) {
            let end = identifier(&table.column(period.end).name);
            self.import.statement(format!(
                "SET @is_lost = NOT EXISTS (SELECT 1 FROM {name}) AND EXISTS (SELECT 1 FROM {name} FOR SYSTEM_TIME ALL \
                 WHERE YEAR({end}) >= 2038)"
            ));
            self.import.text(OTHER_END_OF_TIME);
        }
        // The words of such an index are in tables of their own, which an import leaves empty.
        if table.definition.has_key(KeyKind::Fulltext) {
            self.import.statement(format!("ALTER TABLE {name} FORCE, ALGORITHM = COPY"));
        }
        Ok(())
    }

    /// `from` and `to` are the names of files, without an extension.
    fn transport(&mut self, schema: &str, table: &str, from: &str, to: &str) {
        self.discards.push(format!("ALTER TABLE {}.{table} DISCARD TABLESPACE", identifier(schema)));
        self.copy += &format!("put {} {}\n", for_shell(from), for_shell(to));
        self.import.statement(format!("ALTER TABLE {table} IMPORT TABLESPACE"));
    }

    fn describe(&self, folder: &Path) -> String {
        let mut text = Sink::default();
        let path = |name| for_shell(&folder.join(name).to_string_lossy());
        text.comment(&format!(
            "1. Create the tables, which must not exist: mariadb < {}",
            path("create.sql")
        ));
        text.bytes.extend(&self.create.bytes);
        text.comment(&format!("2. Copy the files to the server: sh {} DATADIR", path("copy.sh")));
        text.comment(&format!("3. Import them: mariadb < {}", path("import.sql")));
        text.bytes.extend(&self.import.bytes);
        String::from_utf8_lossy(&text.bytes).into_owned()
    }
}
