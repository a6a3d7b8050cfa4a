//! `recover-statements.jsonl`: which steps made up one DDL statement.
//!
//! `DROP TABLE a, b` commits once for each table, and in the log nothing tells it from two statements. The
//! server's [`DdlLog`] does, until the next statement overwrites that.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use recover_format::Lsn;
use recover_schema::ddl_log::{Action, DdlLog, Slot};
use recover_schema::decode_name;
use recover_schema::names::whole_table;
use recover_storage::Storage;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::side_file;
use crate::side_file::Appender;

const FILE_NAME: &str = "recover-statements.jsonl";

/// Tables are named `schema/table`, with the characters that SQL shows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// `CREATE TABLE`.
    Create(String),
    /// One table of a `DROP TABLE` or `DROP DATABASE`.
    Drop(String),
    /// `ALTER TABLE`.
    Alter(String),
    /// By its old name.
    Rename(String),
    /// The copy that an `ALTER TABLE` makes, by the new name that it gets.
    Build(String),
}

impl Step {
    /// The table that the step is about.
    pub fn table(&self) -> &str {
        let (Self::Create(table)
        | Self::Drop(table)
        | Self::Alter(table)
        | Self::Rename(table)
        | Self::Build(table)) = self;
        table
    }
}

/// A statement that began after the log had reached one LSN, and was over before it had passed another.
pub struct Witnessed {
    /// The LSN from before it began.
    pub after: Lsn,
    /// The LSN by which it was over.
    pub seen: Lsn,
    /// In the order in which the server took them.
    pub steps: Vec<Step>,
}

/// One step is one line, since a statement can have any number.
#[derive(Serialize, Deserialize)]
struct Line {
    after: Lsn,
    seen: Lsn,
    /// In its statement, from 0.
    position: usize,
    step: Step,
}

/// The statements in an archive that ended at or after `start`, in that order.
pub fn read(folder: &Path, start: Lsn) -> Result<Vec<Witnessed>> {
    let mut statements = Vec::<Witnessed>::new();
    side_file::read(&folder.join(FILE_NAME), |Line { after, seen, position, step }| {
        match statements.last_mut() {
            _ if seen < start => {}
            Some(last) if position > 0 => last.steps.push(step),
            _ => statements.push(Witnessed { after, seen, steps: vec![step] }),
        }
    })?;
    Ok(statements)
}

/// A list of steps in the server's file.
#[derive(Clone, PartialEq, Eq)]
struct Chain {
    steps: Vec<Step>,
    is_running: bool,
}

fn name(schema: &str, table: &str) -> String {
    format!("{schema}/{table}")
}

/// What the statement did in one slot, last step first.
fn steps_of(slot: &Slot) -> Vec<Step> {
    let old_name = name(&slot.old_schema, &slot.old_table);
    match slot.action {
        Action::RenameTable => vec![Step::Rename(old_name)],
        Action::CreateTable => vec![Step::Create(name(&slot.schema, &slot.table))],
        Action::AlterTable if !slot.extra.is_empty() && !slot.extra.starts_with("#sql") => {
            vec![
                Step::Rename(old_name.clone()),
                Step::Alter(old_name),
                Step::Build(name(&slot.schema, &slot.extra)),
            ]
        }
        Action::AlterTable => vec![Step::Alter(old_name)],
        Action::OnFile => {
            let table = slot.table.strip_prefix("./").filter(|path| !path.contains("/#sql"));
            table.map(|path| Step::Alter(decode_name(whole_table(path)))).into_iter().collect()
        }
        _ => Vec::new(),
    }
}

/// By the slot that each starts in.
fn find_chains(log: &DdlLog) -> BTreeMap<u32, Chain> {
    let running: Vec<_> = log.running_steps().map(|(number, _)| number).collect();
    let mut chains = BTreeMap::new();
    for (number, head) in &log.0 {
        let slots = log.steps_after(head).map(|(_, slot)| slot);
        let mut steps = Vec::new();
        match head.action {
            // Drops are linked in their order, and all other steps in the order in which to undo them.
            Action::BeginDrop if head.is_step() => {
                let drops = slots.filter(|slot| slot.action == Action::DropTable);
                steps.extend(drops.map(|slot| Step::Drop(name(&slot.schema, &slot.table))));
            }
            Action::Head => {
                steps.extend(slots.flat_map(steps_of));
                steps.reverse();
                steps.dedup_by(|later, earlier| later == earlier && matches!(later, Step::Alter(_)));
            }
            _ => {}
        }
        if !steps.is_empty() {
            chains
                .insert(*number, Chain { steps, is_running: head.is_running() || running.contains(number) });
        }
    }
    chains
}

/// Follows the server's file.
pub(crate) struct Witness {
    file: Appender,
    /// The chains as last read, each with an LSN from before its statement began.
    chains: BTreeMap<u32, (Chain, Lsn)>,
    /// The drops among them that have been the first half of a `CREATE OR REPLACE`, by slot.
    spent: BTreeSet<u32>,
    /// Those that are over, and wait for an LSN.
    ended: Vec<(Vec<Step>, Lsn)>,
}

impl Witness {
    pub(crate) fn open(storage: &Storage, datadir: &Path, folder: &Path, end: Lsn) -> Result<Self> {
        let file = Appender::open(storage, &folder.join(FILE_NAME), |_: Line| {})?;
        let chains =
            find_chains(&DdlLog::read(datadir)).into_iter().map(|(slot, chain)| (slot, (chain, end)));
        Ok(Self { file, chains: chains.collect(), spent: BTreeSet::new(), ended: Vec::new() })
    }

    /// Reads the file, which had no news when the log had reached `after`.
    pub(crate) fn look(&mut self, datadir: &Path, after: Lsn) {
        let mut known = std::mem::take(&mut self.chains);
        let mut ended = Vec::new();
        for (slot, chain) in find_chains(&DdlLog::read(datadir)) {
            let mut since = after;
            let mut is_new = true;
            match known.remove(&slot) {
                Some((old, old_since)) if old == chain => (since, is_new) = (old_since, false),
                Some((old, old_since)) if old.is_running && chain.steps.starts_with(&old.steps) => {
                    since = old_since
                }
                Some((old, old_since)) if old.is_running => ended.push((old.steps, old_since)),
                _ => {}
            }
            if is_new {
                self.spent.remove(&slot);
            }
            if is_new && !chain.is_running {
                ended.push((chain.steps.clone(), since));
            }
            self.chains.insert(slot, (chain, since));
        }
        // A server that starts after a kill finishes the statements in the file, and then makes it anew.
        known.retain(|_, (old, _)| old.is_running);
        let mut killed: Vec<_> = known.values().map(|(old, since)| (old.steps.clone(), *since)).collect();
        join_replacements(&known, &mut self.spent, &mut killed);
        join_replacements(&self.chains, &mut self.spent, &mut ended);
        self.ended.extend(ended.into_iter().chain(killed));
    }

    /// Notes the statements that were over before the log was read up to `seen`.
    pub(crate) fn keep(&mut self, seen: Lsn) {
        for (steps, after) in self.ended.drain(..) {
            for (position, step) in steps.into_iter().enumerate() {
                self.file.push(&Line { after, seen, position, step });
            }
        }
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        self.file.sync()
    }
}

/// `CREATE OR REPLACE` has a chain for each half. A `CREATE` of its own would have overwritten the drop of
/// another statement, but not one that is `spent`.
fn join_replacements(
    chains: &BTreeMap<u32, (Chain, Lsn)>,
    spent: &mut BTreeSet<u32>,
    ended: &mut Vec<(Vec<Step>, Lsn)>,
) {
    let mut joined = Vec::new();
    for (steps, since) in ended.iter_mut() {
        let [Step::Create(table)] = &steps[..] else { continue };
        let drop = vec![Step::Drop(table.clone())];
        let mut unspent = chains.iter().filter(|(slot, _)| !spent.contains(slot));
        if let Some((slot, (_, drop_since))) = unspent.find(|(_, (chain, _))| chain.steps == drop)
            && chains.values().any(|(chain, _)| chain.steps == *steps)
        {
            steps.insert(0, drop[0].clone());
            *since = (*since).min(*drop_since);
            joined.push(drop);
            spent.insert(*slot);
        }
    }
    ended.retain(|(steps, _)| !joined.contains(steps));
}
