//! `tis620_thai_ci`, whose weights depend on a character's place in the value.
//!
//! A vowel written before its consonant sorts after it, and tone marks count only after all letters.

use std::iter;

use crate::binary;
use crate::code::Padding;

/// Appends the key of `text` followed by `spaces` spaces.
pub(crate) fn append_key(text: &[u8], spaces: usize, padding: Padding, key: &mut Vec<u8>) {
    let letters = || units(text).flat_map(Unit::letters).chain(iter::repeat_n(b' ', spaces));

    // Only the last mark is weighed. Each earlier one leaves a copy of the value's last byte.
    let marks = text.iter().filter(|&&byte| mark_rank(byte).is_some()).count();
    let last_byte = match text.last() {
        Some(byte) if spaces == 0 => *byte,
        _ => b' ',
    };
    let weights = letters().chain(iter::repeat_n(last_byte, marks.saturating_sub(1))).chain(last_mark(text));
    match padding {
        Padding::Spaces => binary::append_padded(weights, key),
        // Under NO PAD the server stops at a zero byte.
        Padding::None => binary::append_unpadded(weights.take_while(|&weight| weight != 0), key),
    }
}

#[derive(Clone, Copy)]
enum Unit {
    Letter(u8),
    Syllable { vowel: u8, consonant: u8 },
    Mark { rank: u8 },
}

impl Unit {
    fn letters(self) -> impl Iterator<Item = u8> {
        let letters = match self {
            Unit::Letter(letter) => [Some(letter.to_ascii_lowercase()), None],
            Unit::Syllable { vowel, consonant } => [Some(consonant), Some(vowel)],
            Unit::Mark { .. } => [None, None],
        };
        letters.into_iter().flatten()
    }
}

fn units(mut text: &[u8]) -> impl Iterator<Item = Unit> {
    iter::from_fn(move || {
        let unit;
        (unit, text) = match *text {
            [] => return None,
            [vowel @ 0xE0..=0xE4, consonant, ref rest @ ..] if is_consonant(consonant) => {
                (Unit::Syllable { vowel, consonant }, rest)
            }
            [byte, ref rest @ ..] => {
                (mark_rank(byte).map_or(Unit::Letter(byte), |rank| Unit::Mark { rank }), rest)
            }
        };
        Some(unit)
    })
}

/// The weight of the last mark, which falls by 8 for each lone consonant or ASCII character before it.
fn last_mark(text: &[u8]) -> Option<u8> {
    let mut place = 1_u8;
    let mut weight = None;
    for unit in units(text) {
        match unit {
            Unit::Letter(letter) if letter.is_ascii() || is_consonant(letter) => {
                place = place.wrapping_add(1)
            }
            Unit::Mark { rank } => weight = Some(rank.wrapping_sub(place.wrapping_mul(8))),
            _ => {}
        }
    }
    weight
}

fn is_consonant(byte: u8) -> bool {
    matches!(byte, 0xA1..=0xCE)
}

/// Thanthakhat sorts first, then maitaikhu and the four tones.
fn mark_rank(byte: u8) -> Option<u8> {
    match byte {
        0xEC => Some(1),
        0xE7..=0xEB => Some(byte - 0xE7 + 2),
        _ => None,
    }
}
