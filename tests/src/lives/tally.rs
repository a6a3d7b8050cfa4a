//! The counts of a run.

use std::collections::BTreeMap;
use std::fmt;

/// What the lives have checked, and found.
#[derive(Debug, Default)]
pub struct Tally {
    /// The lives that ran to their end.
    pub lives: u64,
    /// How often `mariadb-backup` gave up in them, and was run again.
    pub failed_backups: u64,
    /// How much of their archives was found equal to the servers' logs.
    pub archived_bytes: u64,
    /// The restores that ended with exit 0 and passed every check.
    pub restores: u64,
    /// Those again, once each by base, by target and by where the result went.
    pub kinds: BTreeMap<&'static str, u64>,
    /// How many of them were compared with a mark.
    pub compared: u64,
    /// How many had an exact position, from which the binary log led to the final state.
    pub replayed: u64,
    /// How many said that their position was not exact, by the binary log that they were given.
    pub caveats: BTreeMap<&'static str, u64>,
    /// The refusals whose cause really held.
    pub refusals: BTreeMap<&'static str, u64>,
    /// Each with its seed and the folder that is kept.
    pub failures: Vec<String>,
}

impl Tally {
    pub(super) fn add(&mut self, other: Self) {
        self.lives += other.lives;
        self.failed_backups += other.failed_backups;
        self.archived_bytes += other.archived_bytes;
        self.restores += other.restores;
        self.compared += other.compared;
        self.replayed += other.replayed;
        self.failures.extend(other.failures);
        for (ours, theirs) in [
            (&mut self.kinds, other.kinds),
            (&mut self.caveats, other.caveats),
            (&mut self.refusals, other.refusals),
        ] {
            for (name, count) in theirs {
                *ours.entry(name).or_default() += count;
            }
        }
    }

    pub(super) fn summary(&self) -> String {
        format!(
            "{} restores right ({} with a caveat), {} rightly refused, {} failures",
            self.restores,
            self.caveats.values().sum::<u64>(),
            self.refusals.values().sum::<u64>(),
            self.failures.len()
        )
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "{} lives: {}", self.lives, self.summary())?;
        writeln!(formatter, "{} runs of mariadb-backup failed and were repeated", self.failed_backups)?;
        writeln!(formatter, "{} bytes of archive equal the servers' logs", self.archived_bytes)?;
        writeln!(
            formatter,
            "{} restores equal a mark; {} reach the final state through the binary log",
            self.compared, self.replayed
        )?;
        for (title, counts) in
            [("Restores", &self.kinds), ("Caveats", &self.caveats), ("Refusals", &self.refusals)]
        {
            writeln!(formatter, "{title}:{}", if counts.is_empty() { " none" } else { "" })?;
            for (name, count) in counts {
                writeln!(formatter, "{count:>7}  {name}")?;
            }
        }
        Ok(())
    }
}
