//! Asks a server how values compare.

use std::cmp::Ordering;
use std::fmt::Write;

use anyhow::{Context, Result, ensure};
use recover_collation::{Collation, CollationId};
use recover_tests::server::Connection;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RowFormat {
    Dynamic,
    Redundant,
}

/// What the server says of a pair of values.
#[derive(Debug)]
pub(crate) struct Verdict {
    pub(crate) strcmp: Ordering,
    pub(crate) varchar_index: Ordering,
    pub(crate) char_index: Ordering,
    /// Bytes in the first two characters of the first value.
    pub(crate) prefix_length: usize,
}

/// The server's collations. Fails unless we know each one, by the same name and widths.
pub(crate) fn collations(connection: &mut Connection) -> Result<Vec<(CollationId, Collation)>> {
    let rows = connection.text_rows(
        "SELECT id, full_collation_name, maxlen FROM information_schema.collation_character_set_applicability
         JOIN information_schema.character_sets USING (character_set_name) ORDER BY id",
    )?;
    let mut collations = Vec::new();
    for row in rows {
        let id = CollationId(row[0].parse()?);
        let collation = Collation::find(id).with_context(|| format!("unknown collation {row:?}"))?;
        let space =
            connection.value(&format!("SELECT LENGTH(CONVERT(' ' USING {}))", character_set(collation)))?;
        let theirs = (row[1].as_str(), space.parse()?, row[2].parse()?);
        ensure!(
            (collation.name(), collation.min_width(), collation.max_width()) == theirs,
            "{row:?} differs"
        );
        collations.push((id, collation));
    }
    Ok(collations)
}

pub(crate) fn character_set(collation: Collation) -> &'static str {
    collation.name().split('_').next().unwrap_or_default()
}

pub(crate) struct Judge<'a> {
    pub(crate) connection: &'a mut Connection,
    pub(crate) collation: Collation,
}

impl<'a> Judge<'a> {
    pub(crate) fn new(connection: &'a mut Connection, collation: Collation) -> Self {
        Self { connection, collation }
    }

    /// Each pair gets a range of its own in two indexes, which break a tie in opposite ways. Together
    /// they give the result of InnoDB's comparison of exactly those two values.
    pub(crate) fn compare(
        &mut self,
        pairs: &[[&[u8]; 2]],
        characters: usize,
        row_format: RowFormat,
    ) -> Result<Vec<Verdict>> {
        let name = self.collation.name();
        let rows = pairs.iter().enumerate().flat_map(|(pair, values)| {
            (0..2).map(move |side| format!("({pair}, {side}, -{side}, {0}, {0})", literal(values[side])))
        });
        self.connection.run(&format!(
            "CREATE OR REPLACE TEMPORARY TABLE pairs (
               pair INT, side INT, other_side INT, v VARCHAR({characters}), c CHAR({characters}),
               PRIMARY KEY (pair, side),
               KEY v_up (pair, v, side), KEY v_down (pair, v, other_side),
               KEY c_up (pair, c, side), KEY c_down (pair, c, other_side)
             ) ENGINE = InnoDB ROW_FORMAT = {row_format:?} COLLATE `{name}`;
             INSERT pairs VALUES {}",
            rows.collect::<Vec<_>>().join(",")
        ))?;
        let (varchar_index, char_index) = (self.index_order("v")?, self.index_order("c")?);
        let rows = self.connection.text_rows(
            "SELECT STRCMP(one.v, other.v), LENGTH(LEFT(one.v, 2))
             FROM pairs one FORCE INDEX (PRIMARY) STRAIGHT_JOIN pairs other FORCE INDEX (PRIMARY) USING (pair)
             WHERE one.side = 0 AND other.side = 1 ORDER BY pair",
        )?;
        ensure!(
            [rows.len(), varchar_index.len(), char_index.len()] == [pairs.len(); 3],
            "the server lost pairs"
        );
        let verdicts =
            rows.iter().zip(varchar_index).zip(char_index).map(|((row, varchar_index), char_index)| {
                Ok(Verdict {
                    strcmp: sign(&row[0])?,
                    varchar_index,
                    char_index,
                    prefix_length: row[1].parse()?,
                })
            });
        verdicts.collect()
    }

    fn index_order(&mut self, column: &str) -> Result<Vec<Ordering>> {
        // Without ORDER BY, so that the server cannot sort by WEIGHT_STRING instead of reading the index.
        let mut leaders = |index: &str| -> Result<Vec<bool>> {
            let sql = format!("SELECT side, LENGTH({column}) FROM pairs FORCE INDEX ({column}_{index})");
            let plan = self.connection.text_rows(&format!("EXPLAIN {sql}"))?.concat();
            ensure!(plan.contains(&format!("{column}_{index}")), "the index is not read: {plan:?}");
            Ok(self.connection.text_rows(&sql)?.iter().step_by(2).map(|row| row[0] == "0").collect())
        };
        let verdicts =
            leaders("up")?.into_iter().zip(leaders("down")?).map(|first_leads| match first_leads {
                (true, true) => Some(Ordering::Less),
                (true, false) => Some(Ordering::Equal),
                (false, false) => Some(Ordering::Greater),
                (false, true) => None,
            });
        verdicts.collect::<Option<_>>().context("the two indexes contradict each other")
    }

    /// `STRCMP` of each value with the next.
    pub(crate) fn compare_neighbours<'b>(
        &mut self,
        values: impl Iterator<Item = &'b [u8]>,
    ) -> Result<Vec<Ordering>> {
        let rows = values.enumerate().map(|(place, value)| format!("({place},{})", literal(value)));
        let rows = self.connection.text_rows(&format!(
            "CREATE OR REPLACE TEMPORARY TABLE chain (place INT KEY, v VARCHAR(8)) ENGINE = MEMORY COLLATE `{}`;
             INSERT chain VALUES {};
             SELECT STRCMP(this.v, following.v) FROM chain this
             STRAIGHT_JOIN chain following ON following.place = this.place + 1 ORDER BY this.place",
            self.collation.name(),
            rows.collect::<Vec<_>>().join(",")
        ))?;
        rows.iter().map(|row| sign(&row[0])).collect()
    }

    /// The bytes that a CHAR column holds for `text`.
    pub(crate) fn stored_form(&self, text: &[u8], characters: usize, row_format: RowFormat) -> Vec<u8> {
        let space: &[u8] = match character_set(self.collation) {
            "utf16le" => b" \0",
            _ => &b"\0\0\0 "[4 - self.collation.min_width()..],
        };
        let mut stored = text.to_vec();
        while stored.len() < characters * self.collation.max_width() {
            stored.extend(space);
        }
        while row_format == RowFormat::Dynamic
            && space == b" "
            && stored.len() > characters
            && stored.ends_with(space)
        {
            stored.pop();
        }
        stored
    }
}

fn sign(number: &str) -> Result<Ordering> {
    Ok(number.parse::<i8>()?.cmp(&0))
}

fn literal(bytes: &[u8]) -> String {
    let mut sql = String::from("x'");
    for byte in bytes {
        let _ = write!(sql, "{byte:02X}");
    }
    sql + "'"
}
