//! One level of comparison: from characters to weights, and from weights to a part of the key.

use std::iter;
use std::sync::{LazyLock, OnceLock};

use crate::code::{Code, Coded, FIRST_ILL_FORMED_WEIGHT, Padding, Writer};
use crate::encoding::{Character, Encoding};
use crate::scheme::Scheme;
use crate::table::{Table, Weights};

/// The Unicode collations give every ill-formed unit this one weight.
const UNICODE_ILL_FORMED_WEIGHT: u32 = 0xFFFF;
/// In [`Level::plain`], a byte that needs the general path.
const NOT_PLAIN: u8 = 0;
const ASCII_END: u32 = 0x80;
const STARTER_SLOTS: usize = 4096;
/// The codes below this cover the single-byte character sets and the alphabets up to Arabic.
const ALPHABETS_END: u32 = 0x800;

/// The part of a value that has not been weighed yet.
#[derive(Clone, Copy)]
pub(crate) struct Characters<'a> {
    pub(crate) text: &'a [u8],
    pub(crate) encoding: Encoding,
    pub(crate) scheme: Scheme,
}

/// A character or a contraction.
struct Unit {
    weights: Weights<'static>,
    characters: usize,
    bytes: usize,
}

pub(crate) struct Level {
    table: &'static Table,
    code: Code,
    /// The one-byte code of each ASCII character that has one whatever ASCII character follows.
    plain: [u8; 256],
    /// The ready code of each early character that has one weight and starts no contraction.
    alphabets: Vec<Option<Coded>>,
    /// By the low bits of a code, whether a contraction may start with it.
    starters: [bool; STARTER_SLOTS],
}

impl Level {
    pub(crate) fn get(table: usize) -> &'static Level {
        static LEVELS: LazyLock<Vec<OnceLock<Box<Level>>>> =
            LazyLock::new(|| iter::repeat_with(OnceLock::new).take(Table::count()).collect());
        LEVELS[table].get_or_init(|| Box::new(Level::new(Table::get(table))))
    }

    fn new(table: &'static Table) -> Self {
        let only_weight = |code: u32| {
            let mut weights = table.weights(code)?.iter();
            let first = weights.next()?;
            if weights.next().is_none() { Some(first) } else { None }
        };
        let space = only_weight(b' '.into()).expect("every built-in table gives the space one weight");
        let code = Code::new(space, (b'!'..=b'~').map(u32::from).filter_map(only_weight));

        let mut plain = [NOT_PLAIN; 256];
        for byte in 0..ASCII_END {
            plain[byte as usize] =
                only_weight(byte).and_then(|weight| code.plain(weight)).unwrap_or(NOT_PLAIN);
        }
        let mut starters = [false; STARTER_SLOTS];
        for contraction in &table.contractions {
            starters[contraction.codes[0] as usize % STARTER_SLOTS] = true;
            if let [first @ ..ASCII_END, ..ASCII_END, ..] = contraction.codes[..] {
                plain[first as usize] = NOT_PLAIN;
            }
        }
        let alphabets = (0..ALPHABETS_END).map(|character| {
            if starters[character as usize] {
                None
            } else {
                only_weight(character).map(|weight| code.encode(weight))
            }
        });
        Self { table, alphabets: alphabets.collect(), code, plain, starters }
    }

    pub(crate) fn append_key(&self, mut rest: Characters<'_>, padding: Padding, key: &mut Vec<u8>) {
        let mut writer = Writer::new(&self.code, padding, key);
        let extends_ascii = rest.encoding.min_width() == 1;
        loop {
            if extends_ascii && rest.text.first().is_some_and(u8::is_ascii) {
                rest.text = &rest.text[writer.push_plain(|key| self.append_plain(rest.text, key))..];
                if rest.text.is_empty() {
                    break;
                }
            }
            if let Some(Character { code: character, bytes }) = rest.encoding.decode(rest.text)
                && let Some(&Some(coded)) = self.alphabets.get(character as usize)
            {
                writer.push(coded);
                rest.text = &rest.text[bytes..];
                continue;
            }
            let Some(unit) = self.take_unit(&mut rest) else { break };
            for weight in unit.weights.iter() {
                writer.push(self.code.encode(weight));
            }
        }
        writer.finish();
    }

    /// How many weights the value has once spaces fill it up to `characters` characters.
    pub(crate) fn padded_length(&self, mut rest: Characters<'_>, characters: usize) -> u32 {
        let mut weights = 0;
        let mut present = 0;
        while let Some(unit) = self.take_unit(&mut rest) {
            weights += unit.weights.iter().count();
            present += unit.characters;
        }
        u32::try_from(characters.saturating_add(weights).saturating_sub(present)).unwrap_or(u32::MAX)
    }

    pub(crate) fn ends_in_ignorable(&self, mut rest: Characters<'_>) -> bool {
        let last = iter::from_fn(|| self.take_unit(&mut rest)).last();
        last.is_some_and(|unit| unit.weights.iter().next().is_none())
    }

    pub(crate) fn contractions(&self) -> impl Iterator<Item = &'static [u32]> {
        self.table.contractions.iter().map(|contraction| contraction.codes.as_slice())
    }

    /// Appends the codes of the leading bytes that have plain ones.
    fn append_plain(&self, text: &[u8], key: &mut Vec<u8>) {
        const ONES: u64 = u64::MAX / 255;
        let start = key.len();
        let code = |byte: &u8| u64::from(self.plain[usize::from(*byte)]);
        // Appends up to eight codes, and returns whether all were plain. `NOT_PLAIN` fills up a short word.
        let mut append = |word: &[u8]| {
            let codes = word.iter().rev().fold(0, |codes, byte| codes << 8 | code(byte));
            // The lowest set bit is the top one of the first byte that is zero.
            let not_plain = codes.wrapping_sub(ONES) & !codes & ONES << 7;
            key.extend_from_slice(&codes.to_le_bytes());
            if not_plain != 0 {
                key.truncate(key.len() - 8 + not_plain.trailing_zeros() as usize / 8);
            }
            not_plain == 0
        };
        let (words, rest) = text.as_chunks::<8>();
        if words.iter().all(|word| append(word)) {
            append(rest);
        }
        // The last ASCII character may contract with the one that follows.
        if key.len() > start && text.get(key.len() - start).is_some_and(|next| !next.is_ascii()) {
            key.pop();
        }
    }

    fn take_unit(&self, rest: &mut Characters<'_>) -> Option<Unit> {
        let &first_byte = rest.text.first()?;
        let unit = self.well_formed_unit(*rest).unwrap_or_else(|| {
            let (weight, bytes) = match rest.scheme {
                Scheme::Unicode => (UNICODE_ILL_FORMED_WEIGHT, rest.encoding.min_width()),
                _ => (FIRST_ILL_FORMED_WEIGHT + u32::from(first_byte), 1),
            };
            Unit { weights: Weights::single(weight), characters: 1, bytes }
        });
        rest.text = rest.text.get(unit.bytes..).unwrap_or_default();
        Some(unit)
    }

    fn well_formed_unit(&self, rest: Characters<'_>) -> Option<Unit> {
        let Character { code, bytes } = rest.encoding.decode(rest.text)?;
        if self.starters[code as usize % STARTER_SLOTS]
            && let Some(contraction) = self.longest_contraction(rest)
        {
            return Some(contraction);
        }
        Some(Unit { weights: self.table.weights(code)?, characters: 1, bytes })
    }

    fn longest_contraction(&self, rest: Characters<'_>) -> Option<Unit> {
        let mut candidates = self.table.contractions.as_slice();
        let mut longest = None;
        let mut characters = 0;
        let mut bytes = 0;
        while let Some(Character { code, bytes: width }) = rest.encoding.decode(&rest.text[bytes..]) {
            let start = candidates.partition_point(|other| other.codes.get(characters) < Some(&code));
            let end = candidates.partition_point(|other| other.codes.get(characters) <= Some(&code));
            candidates = &candidates[start..end];
            let Some(shortest) = candidates.first() else { break };
            characters += 1;
            bytes += width;
            if shortest.codes.len() == characters {
                longest = Some(Unit { weights: Weights::of(&shortest.weights), characters, bytes });
            }
        }
        longest
    }
}
