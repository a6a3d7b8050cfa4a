//! What must hold of keys without asking a server, for damaged values above all.

use std::cmp::Ordering;
use std::iter;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use recover_collation::{Collation, CollationId, append_binary_key, append_padded_binary_key};

fn collations() -> Vec<Collation> {
    (0..=u16::MAX).filter_map(|id| Collation::find(CollationId(id))).collect()
}

/// Bytes that are often blank, or the start of a longer character.
fn bytes() -> impl Strategy<Value = Vec<u8>> {
    let special = select(&b"\0\x01\x1F  !al\x8F\xA1\xB8\xC2\xD8\xDC\xE0\xE8\xF0\xFF"[..]);
    vec(prop_oneof![4 => special, 1 => any::<u8>()], 0..8)
}

/// Compares keys that follow an earlier field and precede a later one, neither of which may matter.
fn compare(one: &[u8], other: &[u8], append: impl Fn(&[u8], &mut Vec<u8>)) -> Ordering {
    let [one, other] = [one, other].map(|value| {
        let mut key = b"\0  ".to_vec();
        append(value, &mut key);
        assert!(key.starts_with(b"\0  "));
        key
    });
    assert!(one == other || !(one.starts_with(&other) || other.starts_with(&one)));
    one.cmp(&other)
}

fn padded(bytes: &[u8]) -> impl Iterator<Item = u8> {
    bytes.iter().copied().chain(iter::repeat(b' ')).take(8)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn binary_keys_sort_as_bytes(stem in bytes(), other in bytes(), shared in 0..8_usize) {
        let other: Vec<u8> = stem.iter().take(shared).chain(&other).copied().take(8).collect();
        prop_assert_eq!(compare(&stem, &other, append_binary_key), stem.cmp(&other));
        prop_assert_eq!(compare(&stem, &other, append_padded_binary_key), padded(&stem).cmp(padded(&other)));
    }

    #[test]
    fn any_bytes_have_prefix_free_keys(collation in select(collations()), stem in bytes(), tail in bytes()) {
        let longer = [&stem[..], &tail].concat();
        compare(&stem, &longer, |text, key| collation.append_key(text, key));
        for characters in [0, 3, 255] {
            compare(&stem, &longer, |text, key| collation.append_char_key(text, characters, key));
        }
        prop_assert!(collation.is_char_key_exact(&longer) || !collation.is_ordered());
        prop_assert!(collation.prefix_length(&longer, 2) <= longer.len().min(2 * collation.max_width()));
        prop_assert_eq!(collation.prefix_length(&longer, usize::MAX), longer.len());
    }
}

#[test]
fn every_collation_has_keys_of_one_byte_per_latin_letter_and_level() {
    for collation in collations().into_iter().filter(|collation| collation.min_width() == 1) {
        let [mut short, mut long] = [Vec::new(), Vec::new()];
        collation.append_key(b"be", &mut short);
        collation.append_key(b"bekm", &mut long);
        assert!(matches!(long.len() - short.len(), 2 | 4 | 6), "{}", collation.name());
    }
}

#[test]
fn the_counts_in_the_documentation_hold() {
    let all = collations();
    assert_eq!(all.len(), 1288);
    assert_eq!(all.iter().filter(|collation| collation.is_ordered()).count(), 773);
    let unordered = all.iter().filter(|collation| !collation.is_varchar_ordered()).map(|it| it.name());
    assert_eq!(unordered.collect::<Vec<_>>(), ["latin2_czech_cs", "cp1250_czech_cs"]);
}
