//! The weights of one level of a collation, as the generator holds them.

use std::collections::BTreeMap;
use std::rc::Rc;

/// Code points in each block of a Unicode table.
pub(super) const BLOCK: u32 = 0x1000;

pub(super) type Text = Vec<u32>;
pub(super) type Weights = Vec<u32>;
/// Characters by ascending code. Tables share the blocks that they agree on.
pub(super) type Block = Rc<Vec<(u32, Weights)>>;

#[derive(Default, PartialEq, Eq)]
pub(super) struct Table {
    pub(super) blocks: Vec<Block>,
    pub(super) contractions: BTreeMap<Text, Weights>,
}

impl Table {
    /// The weights of a code point in a Unicode table.
    pub(super) fn character(&self, code: u32) -> &[u32] {
        &self.blocks[(code / BLOCK) as usize][(code % BLOCK) as usize].1
    }
}

/// The numbers in a result of `WEIGHT_STRING`, each of `width` bytes.
pub(super) fn split_weights(bytes: &[u8], width: usize) -> Weights {
    bytes.chunks(width).map(big_endian).collect()
}

fn big_endian(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
}

/// An SQL literal of these code points.
pub(super) fn literal(text: &[u32]) -> String {
    let mut sql = String::from("_utf32 x'");
    for code in text {
        sql.extend(
            (0..8).rev().map(|digit| char::from(b"0123456789ABCDEF"[(code >> (4 * digit) & 15) as usize])),
        );
    }
    sql + "'"
}
