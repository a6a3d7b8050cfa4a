//! The weights of characters at one level, read from `data/weights.bin`.
//!
//! The file is a count and that many tables, each a length and a raw deflate stream. Inside:
//!
//! ```text
//! table        = base (number + 1, or 0), count, run..., count, contraction...
//! run          = codes skipped, length * 2 + step, weights
//! contraction  = count, code..., weights
//! weights      = count, zigzag difference from the previous first weight, further weights...
//! ```
//!
//! All numbers are LEB128. Within a run the last weight grows by `step` from code to code. A table with a
//! base lists only what differs from it.

use std::collections::BTreeMap;
use std::io::Read;
use std::ops::Range;
use std::sync::{LazyLock, OnceLock};

use flate2::bufread::DeflateDecoder;

/// Codes in one block of the index over the runs.
const BLOCK: u32 = 32;
const DAMAGED: &str = "the built-in weight tables are sound";

static STORED: LazyLock<Vec<(&[u8], OnceLock<Table>)>> = LazyLock::new(|| {
    let mut file = Reader::new(include_bytes!("../data/weights.bin"));
    let count = file.number().expect(DAMAGED);
    (0..count).map(|_| (file.bytes().expect(DAMAGED), OnceLock::new())).collect()
});

/// The weights of one character or contraction: none if it is ignorable, several if it expands.
#[derive(Clone, Copy)]
pub(crate) struct Weights<'a> {
    leading: &'a [u32],
    last: Option<u32>,
}

impl<'a> Weights<'a> {
    pub(crate) fn single(weight: u32) -> Self {
        Self { leading: &[], last: Some(weight) }
    }

    pub(crate) fn of(weights: &'a [u32]) -> Self {
        Self { leading: weights, last: None }
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = u32> {
        self.leading.iter().copied().chain(self.last)
    }
}

struct Run {
    codes: Range<u32>,
    step: u32,
    weights: Range<u32>,
}

pub(crate) struct Contraction {
    pub(crate) codes: Vec<u32>,
    pub(crate) weights: Vec<u32>,
}

pub(crate) struct Table {
    base: Option<&'static Table>,
    runs: Vec<Run>,
    /// For each block of codes, the first run that does not end before it.
    index: Vec<u32>,
    weights: Vec<u32>,
    /// Sorted by codes, those of the base included.
    pub(crate) contractions: Vec<Contraction>,
}

impl Table {
    pub(crate) fn count() -> usize {
        STORED.len()
    }

    pub(crate) fn get(number: usize) -> &'static Table {
        let (compressed, table) = &STORED[number];
        table.get_or_init(|| Self::decode(compressed).expect(DAMAGED))
    }

    pub(crate) fn weights(&self, code: u32) -> Option<Weights<'_>> {
        self.own_weights(code).or_else(|| self.base?.own_weights(code))
    }

    fn own_weights(&self, code: u32) -> Option<Weights<'_>> {
        let first = *self.index.get((code / BLOCK) as usize)? as usize;
        let run = self.runs[first..].iter().find(|run| code < run.codes.end)?;
        let offset = code.checked_sub(run.codes.start)?;
        Some(match self.weights[run.weights.start as usize..run.weights.end as usize].split_last() {
            Some((last, leading)) => Weights { leading, last: Some(last + offset * run.step) },
            None => Weights::of(&[]),
        })
    }

    fn decode(compressed: &[u8]) -> Option<Self> {
        let mut bytes = Vec::new();
        DeflateDecoder::new(compressed).read_to_end(&mut bytes).ok()?;
        let mut reader = Reader::new(&bytes);
        let base = reader.number()?.checked_sub(1).map(|base| Self::get(base as usize));

        let mut runs = Vec::new();
        let mut index = Vec::new();
        let mut weights = Vec::new();
        let mut end = 0;
        for number in 0..reader.number()? {
            let start = end + reader.number()?;
            let length_and_step = reader.number()?;
            end = start + length_and_step / 2;
            let first_weight = weights.len() as u32;
            reader.weights(&mut weights)?;
            let weights = first_weight..weights.len() as u32;
            runs.push(Run { codes: start..end, step: length_and_step % 2, weights });
            index.resize(end.div_ceil(BLOCK) as usize, number);
        }

        let inherited = base.iter().flat_map(|base| &base.contractions);
        let mut contractions: BTreeMap<_, _> =
            inherited.map(|inherited| (inherited.codes.clone(), inherited.weights.clone())).collect();
        for _ in 0..reader.number()? {
            let codes = (0..reader.number()?).map(|_| reader.number()).collect::<Option<_>>()?;
            let mut weights = Vec::new();
            reader.weights(&mut weights)?;
            contractions.insert(codes, weights);
        }
        let contractions = contractions.into_iter().map(|(codes, weights)| Contraction { codes, weights });
        Some(Self { base, runs, index, weights, contractions: contractions.collect() })
    }
}

struct Reader<'a> {
    rest: &'a [u8],
    first_weight: u32,
}

impl<'a> Reader<'a> {
    fn new(rest: &'a [u8]) -> Self {
        Self { rest, first_weight: 0 }
    }

    fn number(&mut self) -> Option<u32> {
        let mut number = 0;
        for shift in (0..32).step_by(7) {
            let byte = *self.rest.split_off_first()?;
            number |= u32::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.number()? as usize;
        self.rest.split_off(..length)
    }

    fn weights(&mut self, weights: &mut Vec<u32>) -> Option<()> {
        let count = self.number()?;
        if count > 0 {
            let zigzag = self.number()?;
            self.first_weight = self.first_weight.wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg());
            weights.push(self.first_weight);
        }
        for _ in 1..count {
            weights.push(self.number()?);
        }
        Some(())
    }
}
