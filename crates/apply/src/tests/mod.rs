//! Records, encoded as a server logs them, against plain models of a page.

mod bytes;
mod records;

use proptest::test_runner::{Config, RngSeed};
use recover_format::{Malformed, PageId, PageNumber, SpaceId};

use crate::effect::apply_run;

const PAGE_SIZE: usize = 16 << 10;
const ID: PageId = SpaceId(7).page(PageNumber(300));

const INIT_PAGE: u8 = 1;
const EXTENDED: u8 = 2;

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

fn varint(value: usize) -> Vec<u8> {
    match value as u32 {
        value @ 0..128 => vec![value as u8],
        value @ 128..16_512 => (0x8000 | (value - 128)).to_be_bytes()[2..].to_vec(),
        value => (0xC0_0000 | (value - 16_512)).to_be_bytes()[1..].to_vec(),
    }
}

fn varints(values: &[usize]) -> Vec<u8> {
    values.iter().flat_map(|value| varint(*value)).collect()
}

/// The records of one mini-transaction for the page [`ID`].
#[derive(Default)]
struct Run(Vec<u8>);

impl Run {
    fn add(&mut self, kind: u8, payload: &[u8]) -> &mut Self {
        let (flag, mut body) = match self.0[..] {
            [] => (0, varints(&[ID.space.0 as usize, ID.number.0 as usize])),
            _ => (0x80, Vec::new()),
        };
        body.extend(payload);
        if body.len() < 16 {
            self.0.push(flag | kind << 4 | body.len() as u8);
        } else {
            // The length counts its own bytes.
            let mut lengths = (1..=3).map(|size| (size, varint(body.len() + size - 15)));
            self.0.push(flag | kind << 4);
            self.0.extend(lengths.find(|(size, length)| length.len() == *size).unwrap().1);
        }
        self.0.extend(body);
        self
    }

    fn apply(&self, page: &mut [u8]) -> Result<u64, Malformed> {
        apply_run(ID, page, &self.0)
    }
}

fn word(page: &[u8], offset: usize) -> usize {
    usize::from(page[offset]) << 8 | usize::from(page[offset + 1])
}
