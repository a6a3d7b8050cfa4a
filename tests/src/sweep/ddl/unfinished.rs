//! Where a log shows a transaction under way. Tests choose their cuts by this, so that a product that
//! overlooks some state cannot keep them away from it.
//!
//! A record on a page, with numbers in a code of 1 to 5 bytes:
//!
//! ```text
//! same page (bit 7), kind (bits 4-6), length (bits 0-3) | [more length] | [tablespace, page] | body
//! ```

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};

use crate::log_file::{LogFile, varint};

const SAME_PAGE: u8 = 0x80;
const FREE_PAGE: u8 = 0x00;
const INIT_PAGE: u8 = 0x10;
const EXTENDED: u8 = 0x20;
const WRITE: u8 = 0x30;
const MEMSET: u8 = 0x40;
const MEMMOVE: u8 = 0x50;
/// The first byte of an extended record that adds an undo record.
const UNDO_APPEND: u8 = 3;

/// The low byte of the state, on the first page of an undo log.
const STATE: usize = 57;
const ACTIVE: u8 = 1;
/// An extended record leaves the offset of the next one relative to the page's type.
const AFTER_EXTENDED: usize = 24;

/// The end of a mini-transaction, after which some transaction has undo records and has not ended.
#[derive(Clone, Copy)]
pub struct Unfinished {
    /// Where the log is cut.
    pub lsn: u64,
    /// One of them has changed `SYS_TABLES`, `SYS_COLUMNS`, `SYS_INDEXES` or `SYS_FIELDS`.
    pub in_dictionary: bool,
}

/// Knows only the transactions that begin after the checkpoint of a plain log.
pub fn unfinished(log: &LogFile) -> Result<Vec<Unfinished>> {
    let (mut logs, mut found) = (UndoLogs::default(), Vec::new());
    for (lsn, records) in log.mini_transactions()? {
        logs.follow(&records)
            .with_context(|| format!("the mini-transaction that ends at LSN {lsn} cannot be read"))?;
        if !logs.written.is_empty() {
            found.push(Unfinished { lsn, in_dictionary: logs.written.values().any(|is_so| *is_so) });
        }
    }
    Ok(found)
}

/// Each by the tablespace and the number of its first page.
#[derive(Default)]
struct UndoLogs {
    active: BTreeSet<(usize, usize)>,
    /// Those that also have records, and whether one of these is for the dictionary.
    written: BTreeMap<(usize, usize), bool>,
}

impl UndoLogs {
    fn follow(&mut self, mut records: &[u8]) -> Option<()> {
        let (mut current, mut offset) = (None, 0);
        while let Some(&first) = records.split_off_first() {
            let before = records.len();
            let length = match first & 15 {
                0 => varint(&mut records)? + 15 - (before - records.len()),
                length => length.into(),
            };
            let mut body = records.split_off(..length)?;
            if first & SAME_PAGE == 0 {
                (current, offset) = (Some((varint(&mut body)?, varint(&mut body)?)), 0);
            }
            // Records on files come first, and have the same bit.
            let Some(page) = current else { continue };
            match first & 0x70 {
                FREE_PAGE | INIT_PAGE => {
                    self.set_state(page, 0);
                    offset = AFTER_EXTENDED;
                }
                EXTENDED => {
                    // An undo record starts with its type, its number and its table. Small ones take a byte.
                    if let [UNDO_APPEND, _, number, table, ..] = *body
                        && self.active.contains(&page)
                    {
                        *self.written.entry(page).or_default() |= number < 0x80 && (1..=4).contains(&table);
                    }
                    offset = AFTER_EXTENDED;
                }
                WRITE => {
                    offset += varint(&mut body)?;
                    if let Some(state) = STATE.checked_sub(offset).and_then(|at| body.get(at)) {
                        self.set_state(page, *state);
                    }
                    offset += body.len();
                }
                MEMSET | MEMMOVE => offset += varint(&mut body)? + varint(&mut body)?,
                _ => {}
            }
        }
        Some(())
    }

    fn set_state(&mut self, page: (usize, usize), state: u8) {
        if state == ACTIVE {
            self.active.insert(page);
        } else {
            self.active.remove(&page);
            self.written.remove(&page);
        }
    }
}
