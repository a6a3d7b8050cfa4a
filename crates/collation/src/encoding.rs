//! How the bytes of each character set divide into characters.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    SingleByte,
    Utf8mb3,
    Utf8mb4,
    Ucs2,
    Utf16,
    Utf16LittleEndian,
    Utf32,
    Big5,
    Gb2312,
    Gbk,
    EucKr,
    ShiftJis,
    EucJp,
}

/// One well-formed character.
pub(crate) struct Character {
    /// The code point in the Unicode encodings. Elsewhere the bytes as a number, with 1 in place of the
    /// first byte of three.
    pub code: u32,
    /// Its length.
    pub bytes: usize,
}

impl Encoding {
    pub(crate) fn of_character_set(name: &str) -> Self {
        match name {
            "utf8mb3" => Self::Utf8mb3,
            "utf8mb4" => Self::Utf8mb4,
            "ucs2" => Self::Ucs2,
            "utf16" => Self::Utf16,
            "utf16le" => Self::Utf16LittleEndian,
            "utf32" => Self::Utf32,
            "big5" => Self::Big5,
            "gb2312" => Self::Gb2312,
            "gbk" => Self::Gbk,
            "euckr" => Self::EucKr,
            "sjis" | "cp932" => Self::ShiftJis,
            "ujis" | "eucjpms" => Self::EucJp,
            _ => Self::SingleByte,
        }
    }

    pub(crate) fn min_width(self) -> usize {
        match self {
            Self::Ucs2 | Self::Utf16 | Self::Utf16LittleEndian => 2,
            Self::Utf32 => 4,
            _ => 1,
        }
    }

    pub(crate) fn max_width(self) -> usize {
        match self {
            Self::SingleByte => 1,
            Self::Ucs2 | Self::Big5 | Self::Gb2312 | Self::Gbk | Self::EucKr | Self::ShiftJis => 2,
            Self::Utf8mb3 | Self::EucJp => 3,
            Self::Utf8mb4 | Self::Utf16 | Self::Utf16LittleEndian | Self::Utf32 => 4,
        }
    }

    pub(crate) fn prefix_length(self, text: &[u8], characters: usize) -> usize {
        let width = self.min_width();
        let shortest = characters.saturating_mul(width).min(text.len());
        if width == self.max_width() || shortest == text.len() || (width == 1 && text[..shortest].is_ascii())
        {
            return shortest;
        }
        let mut length = 0;
        for _ in 0..characters {
            let Some(rest @ [_, ..]) = text.get(length..) else { break };
            length += self.decode(rest).map_or(width, |character| character.bytes);
        }
        length.min(text.len())
    }

    /// The first character of `text`, unless `text` is empty or starts with an ill-formed sequence.
    pub(crate) fn decode(self, text: &[u8]) -> Option<Character> {
        let pair = |first: u8, second: u8| u32::from(u16::from_be_bytes([first, second]));
        match (self, text) {
            (Self::Utf16, _) => decode_utf16(text, u16::from_be_bytes),
            (Self::Utf16LittleEndian, _) => decode_utf16(text, u16::from_le_bytes),
            (Self::Ucs2, _) => {
                text.first_chunk().map(|&[first, second]| Character { code: pair(first, second), bytes: 2 })
            }
            (Self::Utf32, _) => {
                let code = u32::from_be_bytes(*text.first_chunk()?);
                if code <= char::MAX.into() { Some(Character { code, bytes: 4 }) } else { None }
            }
            (_, &[byte @ 0..=0x7F, ..])
            | (Self::SingleByte, &[byte, ..])
            | (Self::ShiftJis, &[byte @ 0xA1..=0xDF, ..]) => Some(Character { code: byte.into(), bytes: 1 }),
            (Self::Utf8mb3 | Self::Utf8mb4, _) => {
                decode_utf8(text).filter(|character| character.bytes <= self.max_width())
            }
            (Self::EucJp, &[0x8F, first @ 0xA1..=0xFE, second @ 0xA1..=0xFE, ..]) => {
                Some(Character { code: 0x1_0000 | pair(first, second), bytes: 3 })
            }
            (_, &[first, second, ..]) if self.is_double_byte(first, second) => {
                Some(Character { code: pair(first, second), bytes: 2 })
            }
            _ => None,
        }
    }

    fn is_double_byte(self, first: u8, second: u8) -> bool {
        matches!(
            (self, first, second),
            (Self::Big5, 0xA1..=0xF9, 0x40..=0x7E | 0xA1..=0xFE)
                | (Self::Gb2312, 0xA1..=0xF7, 0xA1..=0xFE)
                | (Self::Gbk, 0x81..=0xFE, 0x40..=0x7E | 0x80..=0xFE)
                | (Self::EucKr, 0x81..=0xFE, 0x41..=0x5A | 0x61..=0x7A | 0x81..=0xFE)
                | (Self::ShiftJis, 0x81..=0x9F | 0xE0..=0xFC, 0x40..=0x7E | 0x80..=0xFC)
                | (Self::EucJp, 0x8E, 0xA1..=0xDF)
                | (Self::EucJp, 0xA1..=0xFE, 0xA1..=0xFE)
        )
    }
}

/// Unlike `str::from_utf8`, the server accepts surrogates.
fn decode_utf8(text: &[u8]) -> Option<Character> {
    let (&first, rest) = text.split_first()?;
    let (bytes, codes) = match first {
        0xC2..=0xDF => (2, 0x80..=0x7FF),
        0xE0..=0xEF => (3, 0x800..=0xFFFF),
        0xF0..=0xF4 => (4, 0x1_0000..=0x10_FFFF),
        _ => return None,
    };
    let mut code = u32::from(first) & (0x7F >> bytes);
    for &byte in rest.get(..bytes - 1)? {
        if byte & 0xC0 != 0x80 {
            return None;
        }
        code = code << 6 | u32::from(byte & 0x3F);
    }
    if codes.contains(&code) { Some(Character { code, bytes }) } else { None }
}

fn decode_utf16(text: &[u8], read: impl Fn([u8; 2]) -> u16) -> Option<Character> {
    let units = text.as_chunks().0.iter().map(|&unit| read(unit));
    let character = char::decode_utf16(units).next()?.ok()?;
    Some(Character { code: character.into(), bytes: 2 * character.len_utf16() })
}
