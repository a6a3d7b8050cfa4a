//! Listing the mini-transactions and records of the log.

use std::collections::BTreeMap;

use recover_format::{Lsn, Malformed, PageNumber, SpaceId};
use recover_history::Until;
use recover_log::{Change, Changes, FileRecord, Item, MiniTransaction, Scratch};
use recover_schema::TableName;
use recover_schema::names::{names_table, warn_of_unknown};
use serde::Serialize;

use crate::cause::Result;
use crate::{Error, Options, Progress, view};

/// How much log is mapped at a time. It is more than any mini-transaction.
const WINDOW: u64 = 4 << 20;

/// Which records to list. The default is all from the checkpoint on.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Filter {
    /// Mini-transactions that start at or after this LSN.
    pub from_lsn: Option<Lsn>,
    /// Those that end at or before this one.
    pub to_lsn: Option<Lsn>,
    /// `schema.table`, or the name of a file.
    pub table: Option<String>,
    /// The records of this tablespace.
    pub space: Option<u32>,
    /// The records of this page.
    pub page: Option<u32>,
}

/// A group of records that take effect together or not at all.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ListedMiniTransaction {
    /// The LSN of its first byte.
    pub start_lsn: Lsn,
    /// The LSN after its last byte, which the pages that it changes get.
    pub end_lsn: Lsn,
    /// Those that pass the filter.
    pub records: Vec<ListedRecord>,
}

/// One change to a page or a file.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ListedRecord {
    /// The server's name for it, such as `WRITE` or `FILE_RENAME`.
    pub r#type: &'static str,
    /// The tablespace that it is about.
    pub space: SpaceId,
    /// The file of that tablespace at the time, if known.
    pub file: Option<String>,
    /// `None` for a record about a file.
    pub page: Option<PageNumber>,
    /// Its operands, without any bytes of rows.
    pub detail: String,
}

fn describe_change(change: Change<'_>) -> (&'static str, String) {
    match change {
        Change::Free => ("FREE_PAGE", String::new()),
        Change::Initialise => ("INIT_PAGE", String::new()),
        Change::Write { offset, bytes } => ("WRITE", format!("offset {offset}, length {}", bytes.len())),
        Change::Fill { offset, length, .. } => ("MEMSET", format!("offset {offset}, length {length}")),
        Change::Move { offset, length, source } => {
            ("MEMMOVE", format!("offset {offset}, length {length}, from {source}"))
        }
        Change::CreateIndexPage(format) => ("INIT_INDEX_PAGE", format!("{format:?}").to_lowercase()),
        Change::CreateUndoPage => ("UNDO_INIT", String::new()),
        Change::AppendUndo(record) => ("UNDO_APPEND", format!("length {}", record.len())),
        Change::Insert(insert) => ("INSERT", format!("after offset {}", insert.predecessor)),
        Change::Delete { predecessor, .. } => ("DELETE", format!("after offset {predecessor}")),
        Change::Trim => ("TRIM_PAGES", String::new()),
        Change::Option => ("OPTION", String::new()),
    }
}

struct Lister<'a> {
    filter: &'a Filter,
    /// Each file's name as of the records being listed, and whether the filter lets it through.
    files: BTreeMap<SpaceId, (String, bool)>,
}

impl Lister<'_> {
    fn name(&mut self, space: SpaceId, path: &[u8]) {
        let name = String::from_utf8_lossy(path.strip_prefix(b"./").unwrap_or(path)).into_owned();
        let is_wanted = self.filter.table.as_ref().is_none_or(|table| names_table(table, &name));
        self.files.insert(space, (name, is_wanted));
    }

    fn record(
        &self,
        space: SpaceId,
        page: Option<PageNumber>,
        (r#type, detail): (&'static str, String),
    ) -> ListedRecord {
        ListedRecord {
            r#type,
            space,
            file: self.files.get(&space).map(|(name, _)| name.clone()),
            page,
            detail,
        }
    }

    fn is_wanted(&self, space: SpaceId, page: Option<PageNumber>) -> bool {
        let Filter { table, space: wanted_space, page: wanted_page, .. } = self.filter;
        (table.is_none() || self.files.get(&space).is_some_and(|(_, is_wanted)| *is_wanted))
            && wanted_space.is_none_or(|wanted| wanted == space.0)
            && wanted_page.is_none_or(|wanted| Some(PageNumber(wanted)) == page)
    }

    fn list(
        &mut self,
        mini_transaction: MiniTransaction<'_>,
        is_in_range: bool,
    ) -> Result<Vec<ListedRecord>, Malformed> {
        let mut records = Vec::new();
        for item in mini_transaction.items() {
            match item? {
                Item::Run { page, records: run, .. }
                    if is_in_range && self.is_wanted(page.space, Some(page.number)) =>
                {
                    for change in Changes::new(run) {
                        records.push(self.record(page.space, Some(page.number), describe_change(change?)));
                    }
                }
                Item::Run { .. } => {}
                Item::File(space, file_record) => {
                    let description = match file_record {
                        FileRecord::Create(_) => ("FILE_CREATE", String::new()),
                        FileRecord::Delete(_) => ("FILE_DELETE", String::new()),
                        FileRecord::Modify(_) => ("FILE_MODIFY", String::new()),
                        FileRecord::Rename { to, .. } => {
                            ("FILE_RENAME", format!("to {}", String::from_utf8_lossy(to)))
                        }
                        FileRecord::Checkpoint(lsn) => ("FILE_CHECKPOINT", format!("LSN {lsn}")),
                    };
                    let mut record = self.record(space, None, description);
                    let mut is_wanted = self.is_wanted(space, None);
                    match file_record {
                        FileRecord::Rename { to, .. } => self.name(space, to),
                        FileRecord::Checkpoint(_) => record.file = None,
                        _ => {}
                    }
                    is_wanted |= self.is_wanted(space, None);
                    if is_in_range && is_wanted {
                        records.push(record);
                    }
                }
            }
        }
        Ok(records)
    }
}

/// Hands `visit` each mini-transaction with records that pass `filter`, for as long as it returns true. Returns
/// what keeps the log from being read further, if anything does.
pub fn list_log(
    options: &Options,
    filter: &Filter,
    progress: &dyn Progress,
    visit: &mut dyn FnMut(ListedMiniTransaction) -> bool,
) -> Result<Option<String>, Error> {
    list(options, filter, progress, visit).map_err(Error::unchanged)
}

fn list(
    options: &Options,
    filter: &Filter,
    progress: &dyn Progress,
    visit: &mut dyn FnMut(ListedMiniTransaction) -> bool,
) -> Result<Option<String>> {
    // `visit` must stay on the caller's thread.
    let workspace = view::open(options)?;
    let base =
        workspace.threads.install(|| view::read_base(&workspace.settings, Until::Obstacle, progress))?;
    let mut lister = Lister { filter, files: BTreeMap::new() };
    let mut scratch = Scratch::default();
    // The log can be listed even where the data files are beyond use.
    for space in base.look_at_spaces().map(|spaces| spaces.open_spaces()).unwrap_or_default() {
        lister.name(space.id(), space.path().file_name().unwrap_or_default().as_encoded_bytes());
    }
    // Page records can precede the record that names their file.
    for event in base.survey().files.iter().rev() {
        lister.name(event.space, &event.path);
    }
    if let Some(table) = &filter.table {
        let files =
            base.look_at_spaces().and_then(|spaces| Ok(spaces.files().list("frm")?)).unwrap_or_default();
        let logged = base.survey().files.iter().flat_map(|event| TableName::of_file(&event.path));
        let mut names: Vec<_> =
            logged.chain(files.into_iter().map(|(name, _)| name)).map(|name| name.to_string()).collect();
        names.extend(lister.files.values().map(|(name, _)| name.clone()).filter(|name| !name.contains('/')));
        if let Some(text) = warn_of_unknown("--table", table, names.iter().map(String::as_str)) {
            progress.warn(&text);
        }
    }
    let from = filter.from_lsn.unwrap_or_default();
    let to = filter.to_lsn.unwrap_or(Lsn::MAX);
    for (log, range) in &base.stretches {
        let mut position = range.start;
        let end = range.end.min(to);
        while position < end {
            let window = log.window(position, WINDOW.min(end - position))?;
            let mut reader = window.mini_transactions();
            for stored in reader.by_ref() {
                let malformed = |problem| recover_log::Error::Malformed {
                    path: log.path().to_owned(),
                    lsn: stored.start,
                    problem,
                };
                let records = lister
                    .list(stored.revealed(&window, &mut scratch), stored.start >= from)
                    .map_err(malformed)?;
                if !records.is_empty()
                    && !visit(ListedMiniTransaction { start_lsn: stored.start, end_lsn: stored.end, records })
                {
                    return Ok(None);
                }
            }
            position = if reader.lsn() > position { reader.lsn() } else { end };
        }
    }
    Ok(if to > base.survey().end {
        workspace.threads.install(|| view::describe_obstacle(&base))
    } else {
        None
    })
}
