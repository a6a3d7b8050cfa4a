//! From any character set to Unicode.
//!
//! Each line of `data/characters.tsv` has a character set, a code in hexadecimal, and the characters of that code and
//! of those that follow it. Below 128, a code that is not listed stands for itself.

use std::collections::HashMap;
use std::sync::LazyLock;

use crate::catalog::Entry;
use crate::encoding::Encoding;

/// By character set and [code](crate::encoding::Character::code).
static CHARACTERS: LazyLock<HashMap<&str, HashMap<u32, char>>> = LazyLock::new(|| {
    let mut sets = HashMap::<_, HashMap<_, _>>::new();
    for line in include_str!("../data/characters.tsv").split('\n') {
        let mut fields = line.split('\t');
        if let (Some(set), Some(Ok(first)), Some(characters)) =
            (fields.next(), fields.next().map(|code| u32::from_str_radix(code, 16)), fields.next())
        {
            sets.entry(set).or_default().extend((first..).zip(characters.chars()));
        }
    }
    sets
});

pub(crate) fn convert(entry: &Entry, text: &[u8], out: &mut String) -> usize {
    use Encoding::*;
    if matches!(entry.encoding, Utf8mb3 | Utf8mb4) {
        let valid = text.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        out.push_str(valid);
        return valid.len();
    }
    let is_unicode = matches!(entry.encoding, Ucs2 | Utf16 | Utf16LittleEndian | Utf32);
    let listed = if is_unicode { None } else { CHARACTERS.get(entry.character_set) };
    let mut length = 0;
    while let Some(character) = entry.encoding.decode(&text[length..]) {
        let converted = match listed.and_then(|listed| listed.get(&character.code)) {
            Some(converted) => Some(*converted),
            None if is_unicode || character.code < 0x80 => char::from_u32(character.code),
            None => None,
        };
        let Some(converted) = converted else { break };
        out.push(converted);
        length += character.bytes;
    }
    length
}
