//! Reading the files of a binary log in order. Each is laid out as:
//!
//! ```text
//! │ header │ GTID list │ checkpoint │ group │ group │ checkpoint │ group │ … │ Rotate or Stop, if it was closed │
//! ```

use std::ops::ControlFlow;

use super::files::Binlog;
use crate::bodies::{checkpoint_name, gtid_list};
use crate::error::Error;
use crate::events::{EventKind, EventReader, Tail};
use crate::groups::{Group, OpenGroup, Progress};
use crate::gtid::GtidPosition;
use crate::place::Place;

/// One run of the server, which wrote one or more files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServerProcess {
    /// As in [`Group::process`].
    pub first_file: u32,
    /// It closed its last file, so it did not crash.
    pub is_closed: bool,
}

/// What a walk has found besides groups.
#[derive(Clone, Debug, Default)]
pub struct Ending {
    /// After the last whole group, or the last event outside of one that does not close a file.
    pub place: Place,
    /// The GTID position at that place.
    pub gtids: GtidPosition,
    /// Oldest first.
    pub processes: Vec<ServerProcess>,
    /// Before this file, the last file says, everything is durable in the engines.
    pub checkpoint: Option<u32>,
    /// The last file names another after it.
    pub is_rotated: bool,
}

impl Binlog {
    /// Where the first group of a file would start, and the GTID position there.
    pub fn start_of(&self, file: u32) -> Result<(Place, GtidPosition), Error> {
        let path = self.path(file);
        let mut reader = EventReader::open(&path)?;
        let mut place = Place { file, offset: 0 };
        let mut gtids = GtidPosition::default();
        while let Some(event) = reader.next(Tail::MayBeTorn)? {
            match event.kind {
                EventKind::GTID_LIST => {
                    gtids = gtid_list(&event)
                        .ok_or_else(|| Error::Damaged { path: path.clone(), offset: event.start })?;
                }
                EventKind::BINLOG_CHECKPOINT => {}
                _ => break,
            }
            place.offset = event.end;
        }
        Ok((place, gtids))
    }

    /// Hands `visit` each whole group from file `first` on, with the GTID position after it, for as long as it
    /// returns true.
    pub fn walk(
        &self,
        first: u32,
        mut visit: impl FnMut(Group, &GtidPosition) -> bool,
    ) -> Result<Ending, Error> {
        let mut ending = Ending::default();
        for file in first..=self.last {
            if self.walk_file(file, &mut ending, &mut visit)?.is_break() {
                break;
            }
        }
        Ok(ending)
    }

    fn walk_file(
        &self,
        file: u32,
        ending: &mut Ending,
        visit: &mut impl FnMut(Group, &GtidPosition) -> bool,
    ) -> Result<ControlFlow<()>, Error> {
        let path = self.path(file);
        let mut reader = EventReader::open(&path)?;
        let header = reader.file_header;
        let continued = if header.is_first_of_process { None } else { ending.processes.pop() };
        let process = continued.map_or(file, |process| process.first_file);
        ending.processes.push(ServerProcess { first_file: process, is_closed: !header.is_in_use });
        ending.checkpoint = None;
        ending.is_rotated = false;
        // A crash may have torn a file that is not the last any more.
        let tail = if header.is_in_use || file == self.last { Tail::MayBeTorn } else { Tail::Whole };
        let mut open = None;
        while let Some(event) = reader.next(tail)? {
            let damaged = || Error::Damaged { path: path.clone(), offset: event.start };
            let end = Place { file, offset: event.end };
            match (event.kind, &mut open) {
                (EventKind::GTID, _) => open = Some(OpenGroup::new(&event).ok_or_else(damaged)?),
                (EventKind::ROTATE, _) => ending.is_rotated = true,
                (EventKind::STOP, _) => ending.is_rotated = false,
                (EventKind::GTID_LIST, None) => {
                    ending.gtids = gtid_list(&event).ok_or_else(damaged)?;
                    ending.place = end;
                }
                (EventKind::BINLOG_CHECKPOINT, None) => {
                    let name = checkpoint_name(&event).ok_or_else(damaged)?;
                    ending.checkpoint = self.number_of(&name).map(|number| number.min(file));
                    ending.place = end;
                }
                (_, None) => {}
                (_, Some(group)) => {
                    if let Progress::Ends(content) = group.add(&event).ok_or_else(damaged)?
                        && let Some(group) = open.take()
                    {
                        ending.gtids.advance(group.gtid());
                        ending.place = end;
                        if !visit(group.finish(content, end, process), &ending.gtids) {
                            return Ok(ControlFlow::Break(()));
                        }
                    }
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
