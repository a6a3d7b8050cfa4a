//! From a verdict on each group to the position, and to what is wrong with it.

use recover_binlog::{Content, Error, Group, GtidPosition, Place};

use super::evidence::{Evidence, Verdict};
use super::outcome::{LACKS, Position, Risk};
use super::reading::Reading;
use super::verdicts::writes_other_engines;
use crate::series::Series;

pub(super) fn describe(series: &Series, group: &Group) -> String {
    let what = match &group.content {
        Content::Statement(statement) => format!("`{}`", statement.text),
        Content::XaPrepare(xid) => format!("XA PREPARE {xid}"),
        Content::XaEnd { xid, .. } => format!("the end of XA transaction {xid}"),
        Content::Transaction(_) if group.is_transactional && group.tables.is_empty() => {
            "the transaction".to_owned()
        }
        Content::Transaction(_) if group.is_transactional => {
            format!("a write to another engine in the transaction on {}", group.tables.join(", "))
        }
        Content::Transaction(_) | Content::Writes(_) => "a write to a table of another engine".to_owned(),
    };
    format!("{what} at {}", series.show(group.start))
}

/// The start of the first group from `place` on, or the end of the log, with the GTID position there. This is for a
/// place that no group ends at.
fn gtids_at(series: &Series, place: Place) -> Result<(Place, GtidPosition), Error> {
    let file = place.file.max(series.binlog.first);
    let (mut start, mut gtids) = series.binlog.start_of(file)?;
    series.binlog.walk(file, |group, after| {
        if group.end <= place {
            (start, gtids) = (group.end, after.clone());
        }
        group.end < place
    })?;
    Ok((start.max(place), gtids))
}

pub(super) fn choose(
    series: &Series,
    reading: &Reading,
    verdicts: &[Verdict],
    evidence: &Evidence<'_>,
) -> Result<Position, Error> {
    let entries = &reading.entries;
    // The position never passes what redo would still have brought.
    let stop = verdicts.iter().position(|verdict| *verdict == Verdict::Later).unwrap_or(entries.len());
    let is_passed = |index: &usize| {
        let end = entries[*index].group.end;
        let is_own = verdicts[*index] == Verdict::Harmless && end <= evidence.own.certainly;
        end > evidence.anchor && (verdicts[*index] == Verdict::Held || is_own)
    };
    let (place, gtids) = match ((0..stop).rfind(is_passed), &reading.anchor_gtids) {
        (Some(last), _) => (entries[last].group.end, entries[last].gtids.clone()),
        (None, Some(gtids)) => (evidence.anchor, gtids.clone()),
        (None, None) => gtids_at(series, evidence.anchor)?,
    };
    let mut position = Position {
        binlog: Some(series.position(place)),
        gtids: Some(gtids.to_string()),
        is_overtaken: entries.iter().zip(verdicts).any(|(entry, verdict)| {
            entry.group.end > place && matches!(verdict, Verdict::Later | Verdict::Missing)
        }),
        ..Position::default()
    };
    if reading.is_too_long && reading.first_lacking.is_none() {
        let text = "too many statements lie between the base and the position to follow them; a later base avoids that";
        position.doubt(text.to_owned(), Risk::MayRepeat);
    }
    for (index, (entry, verdict)) in entries.iter().zip(verdicts).enumerate() {
        let group = &entry.group;
        // A transaction can also have changed other engines, whose files may be on the other side.
        let other_part =
            writes_other_engines(group, evidence.innodb_tables).then(|| evidence.of_own_files(group));
        let is_before = group.end <= place;
        let what = || describe(series, group);
        for verdict in std::iter::once(*verdict).chain(other_part) {
            match verdict {
                Verdict::Held if !is_before => position.doubt(
                    format!(
                        "the data already hold {}, which lies after it; leave out of a replay what they hold",
                        what()
                    ),
                    Risk::MayRepeat,
                ),
                Verdict::Missing if is_before => position.doubt(
                    format!(
                        "{LACKS} {}, which lies before it, because redo brings only InnoDB forward; \
                         apply such statements by hand, or use a later base",
                        what()
                    ),
                    Risk::MayMiss,
                ),
                Verdict::Unordered if !is_before && index < stop => position.doubt(
                    format!(
                        "it is not known whether the data hold {}; if they do, leave it out of a replay",
                        what()
                    ),
                    Risk::MayRepeat,
                ),
                Verdict::Unknown => position.doubt(
                    format!("it is not known whether the data hold {}; compare that with the data", what()),
                    if is_before { Risk::MayMiss } else { Risk::MayRepeat },
                ),
                _ => {}
            }
        }
    }
    Ok(position)
}
