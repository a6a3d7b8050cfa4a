//! Which LSNs the data files can still be brought to. Redo cannot move a page backwards, nor bring back
//! a file or a page that is gone.

use std::sync::Arc;

use rayon::prelude::*;
use recover_datadir::{Space, TableFiles, Tablespaces, last_file_operation_done};
use recover_format::{Lsn, PageNumber, SpaceId};
use recover_log::Survey;
use recover_report::{Phase, Progress};
use recover_tablespace::StoredPage;

use crate::base::Base;
use crate::error::{Error, Result};

/// How many pages one thread checks at a time.
const PAGES_PER_TASK: u32 = 1024;
/// So many pages with wrong checksums are not what a crash leaves.
const MOST_SUSPECTS: usize = 1 << 16;

/// A reason why recovery cannot stop before some LSN.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Floor {
    /// The earliest LSN that this reason allows.
    pub lsn: Lsn,
    /// As a message gives it.
    pub reason: String,
}

/// Pages with wrong checksums. Each is harmless if redo replaces it, or if it ends up free.
pub type Suspects = Vec<(Arc<Space>, PageNumber)>;

/// Refuses a target that cannot be reached.
pub fn check_target(
    target: Lsn,
    base: &Base,
    spaces: &Tablespaces,
    progress: &dyn Progress,
) -> Result<Suspects> {
    let latest = base.survey().end;
    if target == latest && !base.stops_early() {
        return Ok(Vec::new());
    }
    let (floor, suspects) = if target > latest {
        find_lowest_floor(base, spaces, progress)?
    } else {
        find_floor(base, base.survey(), spaces, progress)?
    };
    let Floor { lsn: earliest, reason } = floor;
    if earliest > latest {
        Err(Error::NothingReachable { target, reason, latest })
    } else if target > latest {
        Err(Error::Unreachable { target, reason: "the log ends before it".to_owned(), earliest, latest })
    } else if base.survey().reached.min(target) < earliest {
        Err(Error::Unreachable { target, reason, earliest, latest })
    } else {
        Ok(suspects)
    }
}

/// The earliest LSN at which recovery can stop. It is beyond the end if there is none.
pub fn find_earliest(base: &Base, spaces: &Tablespaces, progress: &dyn Progress) -> Result<Floor> {
    Ok(find_lowest_floor(base, spaces, progress)?.0)
}

/// A survey up to the end has kept nothing that matters only for earlier stops, so this makes another.
fn find_lowest_floor(
    base: &Base,
    spaces: &Tablespaces,
    progress: &dyn Progress,
) -> Result<(Floor, Suspects)> {
    let mut whole = Survey::new(base.checkpoint.lsn, base.checkpoint.lsn);
    if let Some(log) = base.log.as_ref().filter(|_| !base.is_backup() && base.marks.is_none()) {
        // Whatever stops this has been noted as the first survey's obstacle.
        let _ = whole.extend(log, base.settings.budget.log_chunk, &|_| {});
    }
    whole.end = base.survey().end;
    find_floor(base, &whole, spaces, progress)
}

fn find_floor(
    base: &Base,
    survey: &Survey,
    spaces: &Tablespaces,
    progress: &dyn Progress,
) -> Result<(Floor, Suspects)> {
    let (lsn, reason) = match base.marks {
        Some(_) => (base.own_end, "the directory has already been recovered beyond it"),
        None if base.is_backup() => (base.own_end, "a backup is consistent only at the end of its own log"),
        None => (base.checkpoint.marker_end, "it lies before the end of the checkpoint's marker"),
    };
    let marker = Floor { lsn, reason: reason.to_owned() };
    // Only what the directory's own log has can have happened to its files.
    let done_until = if base.is_backup() { Lsn(0) } else { base.own_end };
    let events = &survey.files[..survey.files.partition_point(|event| event.lsn <= done_until)];
    let file_operation = last_file_operation_done(spaces, events)?.map(|(lsn, path)| Floor {
        lsn,
        reason: format!("{} has already been created, renamed or deleted at LSN {lsn}", path.display()),
    });
    let mut all = spaces.open_spaces();
    all.extend(TableFiles::of(spaces).examine_all()?);
    all.retain(|space| space.flags().is_ok());
    let mut tasks = Vec::new();
    let mut bytes = 0;
    let mut floor = file_operation.unwrap_or_default();
    for space in &all {
        let count = space.pages_on_disk()?;
        tasks.extend(
            (0..count)
                .step_by(PAGES_PER_TASK as usize)
                .map(|first| (space, first..count.min(first + PAGES_PER_TASK))),
        );
        bytes += u64::from(count) * spaces.page_size().bytes() as u64;
        let is_cut = |trim: &&recover_log::Trim| {
            trim.space == space.id() && count < space.size() && trim.end <= done_until
        };
        if let Some(trim) = survey.trims.iter().rfind(is_cut) {
            floor = floor.max(Floor {
                lsn: trim.end,
                reason: format!("{} has already been truncated at LSN {}", space.path().display(), trim.end),
            });
        }
    }
    progress.begin(Phase::CheckingPages, bytes);
    let checker = PageChecker { survey, done_until, spaces, progress };
    let found = tasks.into_par_iter().map(|(space, pages)| checker.check(space, pages)).try_reduce(
        Default::default,
        |mut left, right| {
            left.1.extend(right.1);
            match left.1.get(MOST_SUSPECTS) {
                Some((space, number)) => {
                    Err(space.damaged(*number, "its checksum is wrong, like that of very many pages").into())
                }
                None => Ok((left.0.max(right.0), left.1)),
            }
        },
    );
    let (mut pages, suspects) = found?;
    // An earlier rollback has put its pages one beyond the log.
    if base.marks.is_some() && pages.lsn <= base.page_lsn() {
        pages = Floor::default();
    }
    // On a tie, the reason that is easiest to understand.
    let floor = [pages, floor, marker].into_iter().max_by_key(|floor| floor.lsn).unwrap_or_default();
    Ok((floor, suspects))
}

struct PageChecker<'a> {
    survey: &'a Survey,
    done_until: Lsn,
    spaces: &'a Tablespaces,
    progress: &'a dyn Progress,
}

impl PageChecker<'_> {
    fn check(&self, space: &Arc<Space>, pages: std::ops::Range<u32>) -> Result<(Floor, Suspects)> {
        let size = self.spaces.page_size().bytes();
        let mut newest = (Lsn(0), PageNumber(0), false);
        let mut suspects = Vec::new();
        space.walk(pages.clone(), |number, state| match state {
            _ if space.id() == SpaceId::SYSTEM && self.spaces.is_doublewrite(number) => {}
            StoredPage::Blank => {
                let freed = self.survey.freed_later.get(&space.id().page(number));
                let freed = freed.copied().filter(|lsn| *lsn <= self.done_until).unwrap_or_default();
                newest = newest.max((freed, number, true));
            }
            StoredPage::Intact(lsn) => newest = newest.max((lsn, number, false)),
            StoredPage::Torn(lsn) => {
                // What a torn page holds is partly as new as its header says.
                newest = newest.max((
                    lsn.filter(|lsn| *lsn <= self.survey.end).unwrap_or_default(),
                    number,
                    false,
                ));
                suspects.push((Arc::clone(space), number));
            }
        })?;
        self.progress.advance((pages.len() * size) as u64);
        let ((lsn, number, is_wiped), path) = (newest, space.path().display());
        let reason = if is_wiped {
            format!(
                "page {number} of {path} was in use then, and has been wiped since it was freed at LSN {lsn}"
            )
        } else {
            format!("page {number} of {path} is already at LSN {lsn}")
        };
        Ok((Floor { lsn, reason }, suspects))
    }
}
