//! Which restores to try, and what each must show.

use std::ops::Range;

use fastrand::Rng;

use super::record::{Base, BaseKind, Record, Statement, overlaps};
use super::{chance, pick};

#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    /// The base by itself, without later log.
    OwnEnd,
    EndOfLog,
    /// The LSN of this mark.
    Mark(usize),
    /// The time of this mark.
    Time(usize),
    /// Any transaction of the statement.
    Before(&'a Statement),
    After(&'a Statement),
    /// Inside a statement, or among the commits of clients.
    AnyLsn(u64),
    /// What a refusal has offered instead.
    Advised(u64),
}

/// What is done to a backup before the restore.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Preparation {
    None,
    /// `mariadb-backup --prepare` on the full backup.
    ByBackupTool,
    /// `recover --no-rollback`, with the increments.
    RedoOnly,
}

/// What `--binlog-dir` names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Binlog {
    None,
    /// The series that was being written at the target.
    OfTarget,
    /// The one that the server had in the end, which is another after `RESET MASTER`.
    Latest,
}

#[derive(Clone, Copy)]
pub(super) struct Plan<'a> {
    pub base: &'a Base,
    pub preparation: Preparation,
    pub target: Target<'a>,
    pub binlog: Binlog,
    pub is_in_place: bool,
    /// Chooses among the transactions of a statement.
    pub choice: usize,
}

pub(super) struct Expectation {
    /// The result must equal one of these marks. If there is none, only the binary log can judge its rows.
    pub marks: Range<usize>,
    /// A mark that has the same server, series of binary logs and tables of other engines.
    pub nearest: usize,
    /// The target lies no later than this.
    pub lsn: u64,
}

impl Plan<'_> {
    pub(super) fn expectation(&self, record: &Record) -> Expectation {
        let at =
            |mark: usize| Expectation { marks: mark..mark + 1, nearest: mark, lsn: record.marks[mark].lsn };
        match self.target {
            Target::OwnEnd if self.base.equals_next_mark => at(self.base.next_mark),
            Target::OwnEnd => Expectation { marks: 0..0, ..at(self.base.next_mark) },
            Target::EndOfLog => at(record.marks.len() - 1),
            Target::Mark(mark) | Target::Time(mark) => at(mark),
            Target::Before(statement) => at(statement.before),
            Target::After(statement) => at(statement.before + 1),
            Target::AnyLsn(lsn) | Target::Advised(lsn) => {
                let nearest = record.marks.iter().rposition(|mark| mark.lsn <= lsn).unwrap_or(0);
                let marks = if record.marks[nearest].lsn == lsn {
                    nearest..nearest + 1
                } else if record.statements.iter().any(|statement| statement.before == nearest) {
                    nearest..nearest + 2
                } else {
                    0..0
                };
                Expectation { marks, nearest, lsn }
            }
        }
    }

    /// Its base, its target and the place of its result, as the counts name them.
    pub(super) fn kinds(&self) -> [&'static str; 3] {
        let base = match (self.base.kind, self.preparation) {
            (BaseKind::StoppedCopy, _) => "from a stopped copy",
            (BaseKind::Killed, _) => "from the directory of a kill",
            (BaseKind::Backup, Preparation::None) if self.base.increments.is_empty() => "from a full backup",
            (BaseKind::Backup, Preparation::None) => "from a backup with increments",
            (BaseKind::Backup, _) => "from a prepared backup",
        };
        let target = match self.target {
            Target::OwnEnd => "to the base's own end",
            Target::EndOfLog => "to the end of the log",
            Target::Mark(_) => "to the LSN of a mark",
            Target::Time(_) => "to a time",
            Target::Before(statement) if statement.is_ddl => "to before DDL",
            Target::After(statement) if statement.is_ddl => "to after DDL",
            Target::Before(_) => "to before a write",
            Target::After(_) => "to after a write",
            Target::AnyLsn(_) => "to an LSN between marks",
            Target::Advised(_) => "to an LSN that a refusal advised",
        };
        [base, target, if self.is_in_place { "written in place" } else { "written to --output" }]
    }
}

/// Each kill by itself, and `count` restores that take the bases and the kinds of target in turn.
pub(super) fn draw<'a>(record: &'a Record, count: usize, random: &mut Rng) -> Vec<Plan<'a>> {
    let mut plans = Vec::new();
    for base in record.bases.iter().filter(|base| base.kind == BaseKind::Killed) {
        // Its own binary log is in the directory.
        plans.push(Plan { binlog: Binlog::None, ..plan(base, Target::OwnEnd, random) });
    }
    let mut bases: Vec<_> = record.bases.iter().collect();
    random.shuffle(&mut bases);
    let first_kind = random.usize(..KINDS_OF_TARGET);
    for number in 0..count {
        // A late base may have no such target after it.
        let mut candidates = bases.iter().cycle().skip(number).take(bases.len());
        let kind = (first_kind + number) % KINDS_OF_TARGET;
        let (base, target) = candidates
            .find_map(|base| Some((*base, draw_target(record, base, kind, random)?)))
            .unwrap_or((bases[0], Target::EndOfLog));
        plans.push(plan(base, target, random));
    }
    plans
}

fn plan<'a>(base: &'a Base, target: Target<'a>, random: &mut Rng) -> Plan<'a> {
    let preparation = match random.u8(..10) {
        // That would erase the trace of the import, and leave only a missing file.
        0..2 if base.kind == BaseKind::Backup && !base.lacks_import => Preparation::ByBackupTool,
        2 if base.kind == BaseKind::Backup => Preparation::RedoOnly,
        _ => Preparation::None,
    };
    let binlog =
        pick(random, &[Binlog::None, Binlog::OfTarget, Binlog::OfTarget, Binlog::Latest, Binlog::Latest]);
    Plan { base, preparation, target, binlog, is_in_place: random.bool(), choice: random.usize(..) }
}

const KINDS_OF_TARGET: usize = 10;

fn draw_target<'a>(record: &'a Record, base: &Base, kind: usize, random: &mut Rng) -> Option<Target<'a>> {
    let marks = base.next_mark..record.marks.len();
    let statements = |is_ddl: bool| -> Vec<_> {
        let later = record.statements.iter().filter(|statement| statement.before >= base.next_mark);
        // Where a restore may be refused, `recover trx` may stop too.
        let is_listed = |statement: &&Statement| {
            let way = base.first_lsn..statement.lsns.start;
            !record.imports.iter().chain(&record.new_undo_files).any(|obstacle| overlaps(obstacle, &way))
        };
        later.filter(|statement| statement.is_ddl == is_ddl).filter(is_listed).collect()
    };
    match kind {
        0 | 5 => random.choice(marks).map(Target::Mark),
        1 => random.choice(statements(true)).map(Target::Before),
        2 => random
            .choice(marks.filter(|mark| record.marks[*mark].time.is_some()).collect::<Vec<_>>())
            .map(Target::Time),
        3 => random.choice(statements(true)).map(Target::After),
        4 => (base.kind == BaseKind::Backup).then_some(Target::OwnEnd),
        6 => {
            let side = if chance(random, 70) { Target::Before } else { Target::After };
            let mut writes = statements(false);
            if writes.iter().any(|write| write.removes_matches) && chance(random, 75) {
                writes.retain(|write| write.removes_matches);
            }
            random.choice(writes).map(side)
        }
        7 => Some(Target::EndOfLog),
        8 => {
            let mut stretches = record.traffic.clone();
            if random.bool() {
                stretches = record.statements.iter().map(|statement| statement.lsns.clone()).collect();
            }
            stretches.retain(|lsns| lsns.start >= record.marks[base.next_mark].lsn && !lsns.is_empty());
            random.choice(stretches).map(|lsns| Target::AnyLsn(random.u64(lsns)))
        }
        _ => random.choice(statements(true)).map(Target::Before),
    }
}
