//! `ddl_recovery.log`, in which the server notes the steps of each DDL statement, so that it can finish or
//! revert the statement after a crash. The file is an array of slots, which are reused; slot 0 is its header.
//! Integers are little-endian.
//!
//! ```text
//! header
//! 0             4           6
//! | fe fe 0b 02 | slot size | offset of the names |
//!
//! slot (DDL_LOG_ENTRY)
//! 0       1        2       4           8   offset of the names
//! | state | action | phase | next slot | … | engine | schema | table | old engine | old schema | old table | path | extra |
//!
//! name
//! | length (2) | text | 0 |
//! ```

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

/// It lies in the data directory.
pub const FILE_NAME: &str = "ddl_recovery.log";
const MAGIC: [u8; 4] = [0xFE, 0xFE, 0x0B, 0x02];
const HEADER_SIZE: usize = 8;
const SLOT_SIZE: usize = 4;
const NAMES_OFFSET: usize = 6;
const SMALLEST_SLOT: usize = 512;
/// 65,536 slots, of which a statement needs one for each table.
const LONGEST: u64 = 256 << 20;

const STATE: usize = 0;
const ACTION: usize = 1;
const PHASE: usize = 2;
const NEXT: usize = 4;

/// The states of a slot. The first heads the steps of a statement that is under way.
const RUNNING: u8 = 1;
const STEP: u8 = 2;
const UNUSED: u8 = 0;
/// The action of `EXCHANGE PARTITION`, and the phase of a step that is done (`DDL_LOG_FINAL_PHASE`).
const EXCHANGE: u8 = 4;
const FINAL_PHASE: u8 = 0xFF;

/// What a step does (`ddl_log_action_code`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// The slot heads a list of steps.
    Head,
    /// Deletes, renames or replaces a partition or a definition, which `table` names by its path.
    OnFile,
    /// Gives `old_schema.old_table` the name `schema.table`.
    RenameTable,
    /// Heads the steps of `DROP TABLE`, `DROP VIEW` and `DROP DATABASE`.
    BeginDrop,
    /// Drops one table, perhaps of several in its statement.
    DropTable,
    /// Drops one view, likewise.
    DropView,
    /// Ends `DROP DATABASE`, after the steps for its tables.
    DropSchema,
    /// Any form of `CREATE TABLE`, which a crash reverts.
    CreateTable,
    /// `ALTER TABLE`, be it by a copy or in place.
    AlterTable,
    /// Any other step, such as those for triggers.
    Other,
}

impl Action {
    fn from_code(code: u8) -> Self {
        match code {
            0 => Self::Head,
            1..=4 => Self::OnFile,
            5 => Self::RenameTable,
            7 => Self::BeginDrop,
            8 => Self::DropTable,
            9 => Self::DropView,
            11 => Self::DropSchema,
            12 => Self::CreateTable,
            16 => Self::AlterTable,
            _ => Self::Other,
        }
    }
}

/// One step, or the head of a list of them. Names are spelled as in SQL, and paths as on disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot {
    state: u8,
    /// It decides which of the names are used.
    pub action: Action,
    next: u32,
    is_finished_exchange: bool,
    /// The schema that the step is about.
    pub schema: String,
    /// The table or view that it is about.
    pub table: String,
    /// The schema of a second table, as of the source of a rename.
    pub old_schema: String,
    /// The name of that table.
    pub old_table: String,
    /// A file that the step is about, such as the definition of its table.
    pub path: String,
    /// For `ALTER TABLE`, the new name, or that of a work table if it keeps its name.
    pub extra: String,
}

impl Slot {
    fn parse(bytes: &[u8], names_offset: usize) -> Option<Self> {
        let mut rest = bytes.get(names_offset..)?;
        let mut name = || {
            let (length, text) = rest.split_first_chunk()?;
            let (text, after) = text.split_at_checked(u16::from_le_bytes(*length).into())?;
            rest = after.get(1..)?;
            Some(String::from_utf8_lossy(text).into_owned())
        };
        let _engine = name()?;
        let schema = name()?;
        let table = name()?;
        let _old_engine = name()?;
        Some(Self {
            state: *bytes.get(STATE)?,
            action: Action::from_code(*bytes.get(ACTION)?),
            next: u32::from_le_bytes(*bytes.get(NEXT..)?.first_chunk()?),
            is_finished_exchange: *bytes.get(ACTION)? == EXCHANGE && *bytes.get(PHASE)? == FINAL_PHASE,
            schema,
            table,
            old_schema: name()?,
            old_table: name()?,
            path: name()?,
            extra: name()?,
        })
    }

    /// Whether it heads the steps of a statement that is under way.
    pub fn is_running(&self) -> bool {
        self.state == RUNNING
    }

    /// Whether it is a step that has not been struck out.
    pub fn is_step(&self) -> bool {
        self.state == STEP
    }
}

/// The slots by number.
#[derive(Default, PartialEq, Eq)]
pub struct DdlLog(pub BTreeMap<u32, Slot>);

impl DdlLog {
    /// A file that is missing or unreadable has no entries, as for the server.
    pub fn read(datadir: &Path) -> Self {
        File::open(datadir.join(FILE_NAME)).ok().and_then(Self::parse).unwrap_or_default()
    }

    fn parse(file: impl Read) -> Option<Self> {
        let mut file = file.take(LONGEST);
        let mut header = [0; HEADER_SIZE];
        file.read_exact(&mut header).ok()?;
        let number = |at: usize| usize::from(u16::from_le_bytes([header[at], header[at + 1]]));
        if !header.starts_with(&MAGIC) || number(SLOT_SIZE) < SMALLEST_SLOT {
            return None;
        }
        let mut bytes = vec![0; number(SLOT_SIZE)];
        file.read_exact(&mut bytes[HEADER_SIZE..]).ok()?;
        let mut slots = BTreeMap::new();
        let mut position = 0;
        while file.read_exact(&mut bytes).is_ok() {
            position += 1;
            if let Some(slot) = Slot::parse(&bytes, number(NAMES_OFFSET)) {
                slots.insert(position, slot);
            }
        }
        // The server never strikes out the head of an exchange, but does nothing about it either.
        let finished: Vec<_> =
            slots.iter().filter(|(_, slot)| slot.is_finished_exchange).map(|(number, _)| *number).collect();
        for head in slots.values_mut().filter(|slot| slot.is_running() && finished.contains(&slot.next)) {
            head.state = UNUSED;
        }
        Some(Self(slots))
    }

    /// The slots that `head` leads to, with their numbers.
    pub fn steps_after<'a>(&'a self, head: &Slot) -> impl Iterator<Item = (u32, &'a Slot)> {
        let find = |number: u32| Some((number, self.0.get(&number)?));
        std::iter::successors(find(head.next), move |(_, slot)| find(slot.next)).take(self.0.len())
    }

    /// The steps of all statements that are under way.
    pub fn running_steps(&self) -> impl Iterator<Item = (u32, &Slot)> {
        self.0.values().filter(|slot| slot.is_running()).flat_map(|head| self.steps_after(head))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMES: usize = 56;

    fn slot(state: u8, action: u8, next: u32, table: &str) -> Vec<u8> {
        let mut bytes = vec![state, action, 0, 0];
        bytes.extend(next.to_le_bytes());
        bytes.resize(NAMES, 0);
        for name in ["InnoDB", "shop", table, "", "attic", "old", "./path", "extra"] {
            bytes.extend((name.len() as u16).to_le_bytes());
            bytes.extend(name.bytes().chain([0]));
        }
        bytes.resize(SMALLEST_SLOT, 0);
        bytes
    }

    fn log(slots: &[Vec<u8>]) -> DdlLog {
        let mut bytes =
            [&MAGIC[..], &(SMALLEST_SLOT as u16).to_le_bytes(), &(NAMES as u16).to_le_bytes()].concat();
        bytes.resize(SMALLEST_SLOT, 0);
        bytes.extend(slots.concat());
        DdlLog::parse(&bytes[..]).unwrap()
    }

    #[test]
    fn only_the_steps_of_a_running_statement_count() {
        let log = log(&[slot(STEP, 5, 0, "renamed"), slot(STEP, 8, 0, "stale"), slot(RUNNING, 0, 1, "")]);
        let [(1, step)] = log.running_steps().collect::<Vec<_>>()[..] else {
            panic!("expected slot 1 alone")
        };
        assert_eq!(step.action, Action::RenameTable);
        assert_eq!(
            [&step.schema, &step.table, &step.old_schema, &step.old_table, &step.path, &step.extra],
            ["shop", "renamed", "attic", "old", "./path", "extra"]
        );
    }

    #[test]
    fn a_circle_of_steps_ends() {
        assert_eq!(log(&[slot(STEP, 8, 1, "again"), slot(RUNNING, 0, 1, "")]).running_steps().count(), 2);
    }
}
