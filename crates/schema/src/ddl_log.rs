//! `ddl_recovery.log`, in which the server notes the steps of each DDL statement, so that it can finish or
//! revert the statement after a crash. The file is an array of slots, which are reused; slot 0 is its header.
//! Integers are little-endian.
//!
//! | Offset | In the header | In a slot |
//! |---|---|---|
//! | 0 | `fe fe 0b 02` | State (1), action (1), phase (1) |
//! | 4 | The size of a slot (2), the offset of the names (2) | The next slot (4) |
//! | Names | | Eight times a length (2), the text and a zero |

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

pub const FILE_NAME: &str = "ddl_recovery.log";
const MAGIC: [u8; 4] = [0xFE, 0xFE, 0x0B, 0x02];
/// 65,536 slots, of which a statement needs one for each table.
const LONGEST: u64 = 256 << 20;

/// The states of a slot. The first heads the steps of a statement that is under way.
const RUNNING: u8 = 1;
const STEP: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// The slot heads a list of steps.
    Head,
    /// Deletes, renames or replaces a partition or a definition, which `table` names by its path.
    OnFile,
    RenameTable,
    /// Heads the steps of `DROP TABLE`, `DROP VIEW` and `DROP DATABASE`.
    BeginDrop,
    DropTable,
    DropView,
    DropSchema,
    CreateTable,
    AlterTable,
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

/// Names are spelled as in SQL, and paths as on disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot {
    state: u8,
    pub action: Action,
    next: u32,
    pub schema: String,
    pub table: String,
    pub old_schema: String,
    pub old_table: String,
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
        let (state, action) = (*bytes.first()?, Action::from_code(*bytes.get(1)?));
        let (_engine, schema, table) = (name()?, name()?, name()?);
        let (_old_engine, old_schema, old_table) = (name()?, name()?, name()?);
        let (path, extra) = (name()?, name()?);
        let next = u32::from_le_bytes(*bytes.get(4..)?.first_chunk()?);
        Some(Self { state, action, next, schema, table, old_schema, old_table, path, extra })
    }

    pub fn is_running(&self) -> bool {
        self.state == RUNNING
    }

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

    fn parse(file: File) -> Option<Self> {
        let (mut file, mut header) = (file.take(LONGEST), [0; 8]);
        file.read_exact(&mut header).ok()?;
        let number = |at: usize| usize::from(u16::from_le_bytes([header[at], header[at + 1]]));
        if header[..4] != MAGIC || number(4) < 512 {
            return None;
        }
        let (mut bytes, mut slots) = (vec![0; number(4)], BTreeMap::new());
        file.read_exact(&mut bytes[header.len()..]).ok()?;
        for position in 1.. {
            if file.read_exact(&mut bytes).is_err() {
                break;
            }
            slots.extend(Slot::parse(&bytes, number(6)).map(|slot| (position, slot)));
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
