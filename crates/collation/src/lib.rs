//! Character widths and ordering by MariaDB collation id.
//!
//! A [`Collation`] turns a value into a key. Keys compare with `memcmp` as the server compares the
//! values, and no key is a prefix of another, so the keys of several fields can be joined.
//!
//! Text is split into characters (`encoding`), characters are looked up in one table per level of
//! comparison (`table`), and the weights are written in a short order-preserving code (`code`, `level`).
//! `cargo xtask collations` derives the files in `data/` from a running server.

mod binary;
mod catalog;
mod characters;
mod code;
mod encoding;
mod level;
mod scheme;
mod table;
mod thai;

pub use binary::{append_binary_key, append_padded_binary_key};
use catalog::Entry;
use code::Padding;
use encoding::Encoding;
use scheme::Scheme;

/// The number by which the server and the data dictionary name a collation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CollationId(pub u16);

impl CollationId {
    /// That of `BINARY`, `VARBINARY` and `BLOB` columns: bytes, without padding.
    pub const BINARY: Self = Self(63);
    /// The one that InnoDB's oldest text types stand for, without naming it.
    pub const LATIN1_SWEDISH_CI: Self = Self(8);
}

/// A cheap handle on a collation. Its tables are decoded when the first key is built.
#[derive(Clone, Copy, Debug)]
pub struct Collation(&'static Entry);

impl Collation {
    /// `None` for an id that no supported server has.
    pub fn find(id: CollationId) -> Option<Collation> {
        let entries = catalog::entries();
        let position = entries.binary_search_by_key(&id.0, |entry| entry.id).ok()?;
        entries.get(position).map(Collation)
    }

    /// As `SHOW COLLATION` gives it.
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// The number by which it was found.
    pub fn id(self) -> CollationId {
        CollationId(self.0.id)
    }

    /// Whether its strings are bytes and not text.
    pub fn is_binary(self) -> bool {
        self.id() == CollationId::BINARY
    }

    /// The name of its character set.
    pub fn character_set(self) -> &'static str {
        self.0.character_set
    }

    /// A character of ASCII in its character set: the first [`min_width`](Self::min_width) of these bytes.
    pub fn ascii(self, character: u8) -> [u8; 4] {
        let mut bytes = [0; _];
        bytes[if self.0.encoding == Encoding::Utf16LittleEndian { 0 } else { self.min_width() - 1 }] =
            character;
        bytes
    }

    /// Appends `text` to `out` as the server converts it to Unicode. Stops at a character that is cut short or that
    /// Unicode lacks, and returns how many bytes it has converted.
    pub fn convert(self, text: &[u8], out: &mut String) -> usize {
        characters::convert(self.0, text, out)
    }

    /// Bytes in the shortest character (`mbminlen`).
    pub fn min_width(self) -> usize {
        self.0.encoding.min_width()
    }

    /// Bytes in the longest character (`mbmaxlen`).
    pub fn max_width(self) -> usize {
        self.0.encoding.max_width()
    }

    /// Bytes taken by the first `characters` characters (all of `text` if it has fewer), as the
    /// server's `charpos`.
    pub fn prefix_length(self, text: &[u8], characters: usize) -> usize {
        self.0.encoding.prefix_length(text, characters)
    }

    /// Whether keys of both kinds sort as the server sorts. If false, keys only tell equality.
    pub fn is_ordered(self) -> bool {
        self.is_varchar_ordered() && !self.counts_char_padding()
    }

    /// Whether the keys of [`append_key`](Self::append_key) sort as the server sorts. Unlike
    /// [`is_ordered`](Self::is_ordered) this holds for the NO PAD Unicode collations, which lack an
    /// order only in CHAR columns.
    pub fn is_varchar_ordered(self) -> bool {
        self.0.scheme != Scheme::Unordered
    }

    /// Appends a prefix-free key for a VARCHAR or TEXT value. Keys are equal exactly when the server
    /// finds the values equal.
    pub fn append_key(self, text: &[u8], key: &mut Vec<u8>) {
        self.append_levels(text, self.0.padding, key);
    }

    /// The same for a CHAR column of `characters` characters, as InnoDB compares `DATA_MYSQL`: trailing
    /// spaces cut off in storage count as present, also under NO PAD.
    pub fn append_char_key(self, text: &[u8], characters: usize, key: &mut Vec<u8>) {
        if self.0.scheme == Scheme::Thai {
            let spaces = characters.saturating_sub(text.len());
            thai::append_key(text, spaces, Padding::Spaces, key);
        } else if self.counts_char_padding() {
            for level in self.0.levels() {
                level.append_key(self.0.characters(text), Padding::Spaces, key);
                // The padding is finite, so the longer row of weights wins a tie.
                let length = level.padded_length(self.0.characters(text), characters);
                key.extend_from_slice(&length.to_be_bytes());
            }
        } else {
            self.append_levels(text, Padding::Spaces, key);
        }
    }

    /// Whether [`append_char_key`](Self::append_char_key) tells equality for `text`, as stored.
    ///
    /// False only under a NO PAD Unicode collation, when the last stored character is ignorable. The
    /// server may find such a value equal to two that differ from each other, which no key can express.
    pub fn is_char_key_exact(self, text: &[u8]) -> bool {
        !self.counts_char_padding()
            || !self.0.levels().any(|level| level.ends_in_ignorable(self.0.characters(text)))
    }

    /// The sequences of code points that sort as one letter, for tests to build values from.
    #[doc(hidden)]
    pub fn contractions(self) -> impl Iterator<Item = &'static [u32]> {
        self.0.levels().take(1).flat_map(level::Level::contractions)
    }

    /// Where characters and weights are not one to one, CHAR values differ in how many spaces pad them.
    fn counts_char_padding(self) -> bool {
        self.0.scheme == Scheme::Unicode && self.0.padding == Padding::None
    }

    fn append_levels(self, text: &[u8], mut padding: Padding, key: &mut Vec<u8>) {
        if self.0.scheme == Scheme::Thai {
            return thai::append_key(text, 0, padding, key);
        }
        for level in self.0.levels() {
            level.append_key(self.0.characters(text), padding, key);
            // NO PAD applies to the first level alone.
            padding = Padding::Spaces;
        }
    }
}
