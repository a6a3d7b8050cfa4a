//! Which changes to definition files had happened at the target.
//!
//! The archiver knows only between which two LSNs a file changed. Views, triggers and schemas write no log, so
//! on an idle server many such changes share one LSN.

use std::path::Path;

use recover_archive::definitions::Version;
use recover_config::Target;
use recover_format::Lsn;

use crate::timeline::Timeline;

/// A target, as it divides the archived versions of definition files.
pub struct Moment<'a> {
    target: Target,
    reached: Lsn,
    /// For each `DROP DATABASE`: the schema, an LSN from before it removed any file, and its end.
    schema_drops: Vec<(&'a str, Lsn, Lsn)>,
}

impl<'a> Moment<'a> {
    /// `reached` is the LSN that `target` has led to.
    pub fn new(target: Target, reached: Lsn, timeline: &'a Timeline) -> Self {
        let drops = timeline.statements.iter().filter_map(|statement| {
            statement
                .dropped_schema
                .as_ref()
                .map(|(schema, start)| (schema.as_str(), *start, statement.end()))
        });
        Self { target, reached, schema_drops: drops.collect() }
    }

    /// The end of the `DROP DATABASE` that made this change, if one did.
    fn statement_end(&self, version: &Version, versions: &[Version]) -> Option<Lsn> {
        let schema = version.path.parent().unwrap_or(Path::new(""));
        let mut drops = self.schema_drops.iter().filter(|(name, ..)| Path::new(name) == schema);
        let is_its_removal = |(_, start, end): &&(&str, Lsn, Lsn)| {
            // The file was there when the statement began, and this is the next that is known of it.
            let last_before = versions.iter().rposition(|other| other.seen <= *end && !other.is_removal());
            let next = versions.get(last_before.map_or(0, |position| position + 1));
            version.after >= *start && next.is_some_and(|next| std::ptr::eq(next, version))
        };
        drops.find(is_its_removal).filter(|_| version.is_removal()).map(|(.., end)| *end)
    }

    fn has_happened(&self, version: &Version, versions: &[Version]) -> bool {
        if let Some(end) = self.statement_end(version, versions) {
            return end <= self.reached;
        }
        match (self.target, version.time) {
            (Target::Time(target), Some(time)) => version.seen <= self.reached && time <= target,
            (Target::AfterTransaction(_), _) => version.seen < self.reached,
            _ => version.seen <= self.reached,
        }
    }

    /// One file's versions, divided into those that had happened and those that had not.
    pub fn divide<'v>(&self, versions: &'v [Version]) -> (&'v [Version], &'v [Version]) {
        versions.split_at(versions.iter().take_while(|version| self.has_happened(version, versions)).count())
    }

    /// Whether the archive leaves it open on which side of the target a change lies.
    pub fn is_close_call(&self, version: &Version, versions: &[Version]) -> bool {
        let is_at_same_lsn = version.seen == self.reached && matches!(self.target, Target::Lsn(_));
        let is_around = version.after < self.reached && self.reached <= version.seen;
        let is_timed = matches!(self.target, Target::Time(_)) && version.time.is_some();
        (is_at_same_lsn || is_around)
            && !is_timed
            && self.target != Target::End
            && self.statement_end(version, versions).is_none()
    }
}
