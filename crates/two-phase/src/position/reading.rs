//! Collecting the groups of the binary log that may lie on either side of the position.

use recover_binlog::{Content, Ending, Error, Group, GtidPosition, Place};
use recover_format::page::Xid;

use crate::series::Series;

/// How many groups past the first transaction that the data lack are searched for statements that they hold.
const LOOK_AHEAD: usize = 4096;
const MOST_ENTRIES: usize = 1 << 17;
/// Of the writes to other engines before the anchor or after the data's end, so many serve as examples.
const MOST_EXAMPLES: usize = 256;

pub(super) struct Entry {
    pub group: Group,
    /// How many transactions have come before it.
    pub run: u64,
    /// After it.
    pub gtids: GtidPosition,
}

/// Which part of the binary log to read.
pub(super) struct Bounds<'a> {
    /// Groups up to here are in the data, and of no interest.
    pub start: Place,
    /// The end of the last transaction whose position InnoDB has.
    pub anchor: Place,
    /// Read at least up to here, for writes to other engines that the directory has.
    pub until: Place,
    /// Whether the data have a transaction after the anchor all the same.
    pub holds: &'a dyn Fn(&Group) -> bool,
    /// Whether a group's writes are to other engines.
    pub is_foreign: &'a dyn Fn(&Group) -> bool,
    pub prepared: &'a [Xid],
}

#[derive(Default)]
pub(super) struct Reading {
    pub entries: Vec<Entry>,
    pub anchor_gtids: Option<GtidPosition>,
    /// The end of the first transaction that the data lack.
    pub first_lacking: Option<Place>,
    /// The first transaction after `start`, unless a group lies across that.
    pub first_transaction: Option<Place>,
    pub straddles_start: bool,
    pub is_too_long: bool,
    pub ending: Ending,
}

pub(super) fn read(series: &Series, bounds: &Bounds<'_>) -> Result<Reading, Error> {
    let mut reading = Reading::default();
    let mut run = 0;
    let mut beyond = 0;
    let mut examples = 0;
    let ending = series.binlog.walk(bounds.start.file.max(series.binlog.first), |group, gtids| {
        if group.end == bounds.anchor {
            reading.anchor_gtids = Some(gtids.clone());
        }
        if group.end <= bounds.start {
            return true;
        }
        reading.straddles_start |= group.start < bounds.start;
        let end = group.end;
        let is_transaction = matches!(group.content, Content::Transaction(_));
        let is_near = end > bounds.anchor && reading.first_lacking.is_none();
        let is_kept = match &group.content {
            _ if is_near => true,
            Content::Statement(_) => true,
            Content::XaPrepare(xid) | Content::XaEnd { xid, .. } => {
                end > bounds.anchor || bounds.prepared.contains(xid)
            }
            Content::Transaction(_) if end > bounds.anchor && (bounds.holds)(&group) => true,
            Content::Transaction(_) | Content::Writes(_) => {
                let is_example = examples < MOST_EXAMPLES && (bounds.is_foreign)(&group);
                examples += usize::from(is_example);
                is_example
            }
        };
        if is_transaction {
            reading.first_transaction.get_or_insert(end);
            if is_near && !(bounds.holds)(&group) {
                (reading.first_lacking, examples) = (Some(end), 0);
            }
        }
        if is_kept {
            reading.entries.push(Entry { group, run, gtids: gtids.clone() });
        }
        run += u64::from(is_transaction);
        beyond += usize::from(reading.first_lacking.is_some());
        reading.is_too_long = reading.entries.len() >= MOST_ENTRIES;
        !reading.is_too_long && (beyond < LOOK_AHEAD || (end < bounds.until && examples == 0))
    })?;
    Ok(Reading { ending, ..reading })
}
