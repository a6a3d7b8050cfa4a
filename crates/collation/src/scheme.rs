//! The families of collations.

/// The family of comparison functions that a collation belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    /// One level, in which no character is ignored.
    Simple,
    /// The Unicode Collation Algorithm: up to three levels, contractions and ignorable characters.
    Unicode,
    /// No table; see [`crate::thai`].
    Thai,
    /// Like `Simple`, but the weights only tell which characters are equal.
    Unordered,
}
