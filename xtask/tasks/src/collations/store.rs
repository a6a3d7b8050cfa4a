//! Writes `weights.bin`, in the format that the crate's `table` module describes.

use std::io::Write;

use anyhow::Result;
use flate2::Compression;
use flate2::write::DeflateEncoder;

use super::table::Table;

#[derive(Default)]
pub(super) struct Store(Vec<Stored>);

struct Stored {
    table: Table,
    has_base: bool,
    compressed: Vec<u8>,
}

impl Store {
    /// The number of `table`, which is stored unless an equal one is.
    pub(super) fn add(&mut self, table: Table) -> Result<usize> {
        if let Some(number) = self.0.iter().position(|stored| stored.table == table) {
            return Ok(number);
        }
        let bases =
            self.0.iter().enumerate().filter(|(_, base)| !base.has_base && can_extend(&base.table, &table));
        let nearest = bases.max_by_key(|(_, base)| shared_blocks(&base.table, &table));
        let whole = encode(&table, None);
        let delta = nearest.map(|(number, base)| encode(&table, Some((number, &base.table))));
        // A table that differs much is worth more as a base for those that follow.
        let delta = delta.filter(|delta| delta.len() < whole.len() / 4);

        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::best());
        encoder.write_all(delta.as_ref().unwrap_or(&whole))?;
        self.0.push(Stored { table, has_base: delta.is_some(), compressed: encoder.finish()? });
        Ok(self.0.len() - 1)
    }

    pub(super) fn into_file(self) -> Vec<u8> {
        let mut file = Writer::default();
        file.count(self.0.len());
        for stored in self.0 {
            file.count(stored.compressed.len());
            file.bytes.extend(stored.compressed);
        }
        file.bytes
    }
}

/// A delta can change and add, but not take away. Only Unicode tables have several blocks.
fn can_extend(base: &Table, table: &Table) -> bool {
    table.blocks.len() > 1
        && base.blocks.len() == table.blocks.len()
        && base.contractions.keys().all(|text| table.contractions.contains_key(text))
}

fn shared_blocks(base: &Table, table: &Table) -> usize {
    base.blocks.iter().zip(&table.blocks).filter(|(one, other)| one == other).count()
}

/// Consecutive codes whose weights differ only in the last, which grows by `step`.
struct Run<'a> {
    start: u32,
    length: u32,
    step: u32,
    weights: &'a [u32],
}

impl Run<'_> {
    fn absorb(&mut self, code: u32, weights: &[u32]) -> bool {
        let step = match (self.weights.split_last(), weights.split_last()) {
            _ if self.weights == weights => 0,
            (Some((first, ours)), Some((&last, theirs))) if ours == theirs && first + self.length == last => {
                1
            }
            _ => return false,
        };
        let fits = code == self.start + self.length && (self.length == 1 || self.step == step);
        if fits {
            self.step = step;
            self.length += 1;
        }
        fits
    }
}

fn encode(table: &Table, base: Option<(usize, &Table)>) -> Vec<u8> {
    let mut runs: Vec<Run> = Vec::new();
    for (code, weights) in table.blocks.iter().flat_map(|block| block.iter()) {
        let inherited = base.is_some_and(|(_, base)| base.character(*code) == weights);
        if !inherited && !runs.last_mut().is_some_and(|run| run.absorb(*code, weights)) {
            runs.push(Run { start: *code, length: 1, step: 0, weights });
        }
    }
    let mut writer = Writer::default();
    writer.count(base.map_or(0, |(number, _)| number + 1));
    writer.count(runs.len());
    let mut end = 0;
    for run in runs {
        writer.number(run.start - end);
        writer.number(run.length * 2 + run.step);
        writer.weights(run.weights);
        end = run.start + run.length;
    }

    let mut contractions: Vec<_> = table.contractions.iter().collect();
    contractions
        .retain(|&(text, weights)| base.is_none_or(|(_, base)| base.contractions.get(text) != Some(weights)));
    writer.count(contractions.len());
    for (text, weights) in contractions {
        writer.count(text.len());
        text.iter().for_each(|&code| writer.number(code));
        writer.weights(weights);
    }
    writer.bytes
}

#[derive(Default)]
struct Writer {
    bytes: Vec<u8>,
    first_weight: u32,
}

impl Writer {
    fn number(&mut self, mut number: u32) {
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.bytes.push(number as u8);
    }

    fn count(&mut self, count: usize) {
        self.number(count as u32);
    }

    fn weights(&mut self, weights: &[u32]) {
        self.count(weights.len());
        if let Some((&first, further)) = weights.split_first() {
            let difference = first.wrapping_sub(self.first_weight).cast_signed();
            self.number((difference << 1 ^ difference >> 31).cast_unsigned());
            self.first_weight = first;
            further.iter().for_each(|&weight| self.number(weight));
        }
    }
}
