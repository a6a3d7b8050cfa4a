//! Whether the result holds each step of an XA transaction.

use std::collections::BTreeMap;

use recover_binlog::Content;

use super::evidence::{Evidence, Verdict};
use super::reading::Entry;

/// By entry. XA transactions note no position, but each of their steps is in the redo log, and the result shows
/// which of them are prepared.
pub(super) fn judge_xa(evidence: &Evidence<'_>, entries: &[Entry]) -> BTreeMap<usize, Verdict> {
    let mut by_xid = BTreeMap::<Vec<u8>, Vec<_>>::new();
    for (index, Entry { group, .. }) in entries.iter().enumerate() {
        if let Content::XaPrepare(xid) | Content::XaEnd { xid, .. } = &group.content {
            let is_prepare = matches!(group.content, Content::XaPrepare(_));
            let key = [&xid.global[..], &xid.branch[..]].concat();
            by_xid.entry(key).or_default().push((
                index,
                group.end,
                is_prepare,
                evidence.prepared.contains(xid),
            ));
        }
    }
    let mut counts = BTreeMap::<&[u8], usize>::new();
    for step in &evidence.trail.xa_steps {
        *counts.entry(step).or_default() += 1;
    }
    let mut verdicts = BTreeMap::new();
    for (key, steps) in by_xid {
        let (early, late) = steps.split_at(steps.partition_point(|step| step.1 <= evidence.anchor));
        let is_prepared = steps[0].3;
        // The binary log has its end, and InnoDB was yet to follow.
        if let (Some((index, _, false, _)), true, None) = (early.last(), is_prepared, counts.get(&key[..])) {
            verdicts.insert(*index, Verdict::Missing);
        }
        let Some(&(_, first_end, starts_with_prepare, _)) = late.first() else { continue };
        let fits = |count: usize| {
            is_prepared == count.checked_sub(1).map_or(!starts_with_prepare, |last| late[last].2)
        };
        // The redo log leaves out leading zeros.
        let zeros = key.iter().take_while(|byte| **byte == 0).count();
        let seen = counts.get(&key[zeros..]).copied().unwrap_or(0).min(late.len());
        let done = if first_end <= evidence.opens {
            let is_all_own =
                late.iter().all(|step| step.1 <= evidence.own.certainly) && evidence.trail.next.is_none();
            (0..=late.len()).rfind(|count| fits(*count)).filter(|_| is_all_own || late.len() == 1)
        } else if fits(seen) {
            Some(seen)
        } else {
            // The first step in InnoDB came before the anchor, or before the redo log named the transaction.
            Some(seen + 1).filter(|count| (seen == 0 || !starts_with_prepare) && *count <= late.len())
        };
        for (number, (index, ..)) in late.iter().enumerate() {
            let verdict = done.map(|done| if number < done { Verdict::Held } else { Verdict::Later });
            verdicts.insert(*index, verdict.unwrap_or(Verdict::Unordered));
        }
    }
    verdicts
}
