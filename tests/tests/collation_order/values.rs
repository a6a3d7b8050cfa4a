//! Values that are hard to order.
//!
//! They come in clusters, each made of a few characters, so that most values have a near twin.

use std::collections::BTreeMap;

use anyhow::Result;
use fastrand::Rng;

use crate::judge::{Judge, character_set};

const CLUSTERS: usize = 24;
pub(crate) const CLUSTER_SIZE: usize = 12;

/// Characters that equal, contract with or expand to one another in some collation.
const THEMES: &[&str] = &[
    "aAáÁäÄåÅæÆeE\u{301}\u{308}\u{30A}",
    "sSßẞſšŠ\u{30C}",
    "cChHčČ",
    "lLjJ·ŀǉǈnN",
    "dDzZžŽǆǄ",
    "iIıİyYjJ\u{307}",
    "oOöÖøœŒeuUüÜvV",
    "fiﬁﬃ12½¼⑴().…",
    "иИйЙеЕёЁ\u{306}\u{308}",
    "เแไกขา\u{E48}\u{E49}\u{E47}\u{E4B}\u{E4C}\u{E4D}ำa",
    "\u{627}\u{622}\u{653}\u{654}\u{648}\u{FDFA}\u{FDFB}",
    "\u{FB2}\u{FB3}\u{F71}\u{F72}\u{F80}\u{F81}\u{F77}",
    "一丁丂㐀⼀あアｱｶガ가\u{1100}\u{1161}\u{20000}\u{2F800}",
    "\u{FFFD}\u{FFFE}\u{FFFF}\u{10000}\u{10400}\u{10428}\u{1F600}\u{1D400}\u{E0001}\u{10FFFF}\u{E000}",
    "\\[]{}~`_-@^/|\u{7F}",
];

/// Spaces, what sorts below them, and what is ignored.
const BLANKS: &str = "    \t\t\n\0\0\u{1}\u{1F}\u{A0}\u{AD}\u{200B}\u{3000}\u{301}\u{A8}";

/// The characters of a collation.
pub(crate) struct Repertoire {
    character_set: &'static str,
    /// For a character set other than Unicode, all its characters with their code points.
    listed: Vec<(u32, Vec<u8>)>,
    by_code: BTreeMap<u32, usize>,
    contractions: Vec<&'static [u32]>,
}

impl Repertoire {
    pub(crate) fn of(judge: &mut Judge) -> Result<Self> {
        let character_set = character_set(judge.collation);
        let mut listed = Vec::new();
        if !character_set.starts_with("utf") && character_set != "ucs2" {
            let character = format!("CONVERT(CHAR(seq) USING {character_set})");
            for range in
                ["0_to_255", "32768_to_65535", "9404416_to_9437183"].iter().take(judge.collation.max_width())
            {
                let rows = judge.connection.rows(&format!(
                    "SELECT ORD(CONVERT({character} USING utf32)), CHAR(seq) FROM seq_{range}
                     WHERE CHAR_LENGTH({character}) = 1 AND HEX({character}) = HEX(CHAR(seq))"
                ))?;
                for row in rows {
                    let [code, bytes] = [0, 1].map(|column| row[column].clone().unwrap_or_default());
                    listed.push((String::from_utf8(code)?.parse()?, bytes));
                }
            }
        }
        let by_code = listed.iter().enumerate().map(|(place, &(code, _))| (code, place)).collect();
        Ok(Self { character_set, listed, by_code, contractions: judge.collation.contractions().collect() })
    }

    /// Every contraction and character, except that the sparse upper planes of Unicode are sampled.
    pub(crate) fn every_character(&self) -> Vec<Vec<u8>> {
        if !self.listed.is_empty() {
            return self.listed.iter().map(|(_, bytes)| bytes.clone()).collect();
        }
        let codes = (0..0x2_0000).chain(0x2_F800..0x2_FB00).chain((0x2_0000..0x11_0000).step_by(257));
        let contractions =
            self.contractions.iter().map(|codes| self.encode_all(codes.iter().copied()).concat());
        codes.filter_map(|code| self.encode(code)).chain(contractions).collect()
    }

    /// Values of at most `characters` characters.
    pub(crate) fn values(&self, characters: usize, random: &mut Rng) -> Vec<Vec<u8>> {
        let mut values = Vec::new();
        for _ in 0..CLUSTERS {
            let pieces = self.pieces(random);
            let extend = |value: &mut Vec<Vec<u8>>, count, random: &mut Rng| {
                for _ in 0..count {
                    value.extend_from_slice(&pieces[random.usize(..pieces.len())]);
                }
            };
            let mut stem = Vec::new();
            if random.bool() {
                let length = random.usize(..characters - 1);
                stem = self.encode_all((0..length).map(|_| random.alphanumeric().into()));
            }
            extend(&mut stem, random.usize(..=characters / 8), random);
            for _ in 0..CLUSTER_SIZE {
                let mut value = stem.clone();
                extend(&mut value, random.usize(..=4), random);
                value.truncate(characters);
                values.push(value.concat());
            }
        }
        values
    }

    /// The characters and contractions that one cluster is made of.
    fn pieces(&self, random: &mut Rng) -> Vec<Vec<Vec<u8>>> {
        let pick = |text: &str, count, random: &mut Rng| {
            self.encode_all(random.choose_multiple(text.chars().map(u32::from), count).into_iter())
        };
        let mut characters = self.encode_all([0x20].into_iter());
        characters.extend(pick(BLANKS, random.usize(..3), random));
        let mut pieces = Vec::new();
        match random.u8(..4) {
            0 if !self.contractions.is_empty() => {
                // Sorted by code, so the few that tailor Latin letters come first.
                let reach =
                    if random.bool() { self.contractions.len() } else { self.contractions.len().min(16) };
                for codes in self.contractions[random.usize(..reach)..].iter().take(2) {
                    pieces.push(self.encode_all(codes.iter().copied()));
                    characters.extend(self.encode_all(codes.iter().copied()));
                }
            }
            0 | 1 => characters.extend(self.random_characters(random)),
            _ => {
                let thai = THEMES.iter().find(|theme| self.character_set == "tis620" && theme.contains('ก'));
                characters.extend(pick(thai.unwrap_or(&THEMES[random.usize(..THEMES.len())]), 5, random));
                if characters.len() < 4 {
                    characters.extend(self.random_characters(random));
                }
            }
        }
        pieces.extend(characters.into_iter().map(|character| vec![character]));
        pieces
    }

    /// A character, its neighbour, what may be its other case, and two from anywhere.
    fn random_characters(&self, random: &mut Rng) -> Vec<Vec<u8>> {
        let limits = match self.listed.len() {
            0 => [0x80, 0x600, 0x3400, 0x1_0000, 0x2_0000, 0x11_0000],
            count => [0x80, 0xC0, count, count, count, count],
        };
        let [first, second, third] = [(); 3].map(|()| {
            let limit = limits[random.usize(..limits.len())];
            random.usize(..limit)
        });
        let places = [first, first ^ 1, first ^ 0x20, second, third].into_iter();
        if self.listed.is_empty() {
            return self.encode_all(places.map(|code| code as u32));
        }
        places.filter_map(|place| Some(self.listed.get(place)?.1.clone())).collect()
    }

    /// Leaves out what the character set lacks.
    fn encode_all(&self, codes: impl Iterator<Item = u32>) -> Vec<Vec<u8>> {
        codes.filter_map(|code| self.encode(code)).collect()
    }

    fn encode(&self, code: u32) -> Option<Vec<u8>> {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| {
            Some(char::from_u32(code)?.encode_utf16(&mut [0; 2]).iter().copied().flat_map(bytes).collect())
        };
        match self.character_set {
            "utf8mb3" | "ucs2" if code > 0xFFFF => None,
            "utf8mb3" | "utf8mb4" => Some(match char::from_u32(code) {
                Some(character) => character.to_string().into_bytes(),
                // The server accepts surrogates.
                None => vec![0xED, 0x80 | (code >> 6 & 0x3F) as u8, 0x80 | (code & 0x3F) as u8],
            }),
            "ucs2" => Some(code.to_be_bytes()[2..].to_vec()),
            "utf16" => utf16(u16::to_be_bytes),
            "utf16le" => utf16(u16::to_le_bytes),
            "utf32" => Some(code.to_be_bytes().to_vec()),
            _ => Some(self.listed[*self.by_code.get(&code)?].1.clone()),
        }
    }
}
