//! The sorter against a `BTreeMap`.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rayon::prelude::*;
use recover_storage::FileError;

use crate::{Item, Sorter, SpillPlace};

/// All keys here start with a lower byte.
const TAGS: u8 = 8;

/// A key, and whether it is preferred.
type Pushed = (Vec<u8>, bool);

fn place(is_encrypted: bool) -> SpillPlace {
    SpillPlace { storage: Default::default(), folder: std::env::temp_dir(), is_encrypted }
}

/// A payload that tells which item it came with.
fn payload(key: &[u8], is_preferred: bool) -> &[u8] {
    if is_preferred { key } else { &[] }
}

fn filled<'a>(sorter: Sorter<'a>, items: &[Pushed]) -> Result<Sorter<'a>, FileError> {
    items.par_iter().try_for_each(|(key, is_preferred)| {
        sorter.writer().push(Item { key, is_preferred: *is_preferred, payload: payload(key, *is_preferred) })
    })?;
    Ok(sorter)
}

/// Reads the result tag by tag, and returns it with the number of its slices.
fn drained(sorter: Sorter<'_>) -> (Vec<Pushed>, usize) {
    let mut found = Vec::new();
    let mut slices = 0;
    let result = sorter.drain::<FileError>(|slice| {
        slices += 1;
        for tag in 0..TAGS {
            let tagged = slice.tagged(tag);
            for position in 0..tagged.len() {
                let item = tagged.item(position);
                let key = [&[tag], item.key].concat();
                assert_eq!(item.payload, payload(&key, item.is_preferred));
                assert_eq!(tagged.find(item.key), Some(position));
                assert_eq!(tagged.find(&[item.key, &[0]].concat()), None);
                found.push((key, item.is_preferred));
            }
        }
        Ok(())
    });
    result.unwrap();
    (found, slices)
}

fn model(items: &[Pushed]) -> Vec<Pushed> {
    let mut map = BTreeMap::<Vec<u8>, bool>::new();
    for (key, is_preferred) in items {
        *map.entry(key.clone()).or_default() |= is_preferred;
    }
    map.into_iter().collect()
}

/// Keys that often tie, and end on either side of each boundary between heads. Only the last byte is 255, so
/// none is a prefix of another.
fn key() -> impl Strategy<Value = Vec<u8>> {
    let shared = prop::sample::select(vec![0, 12, 28, 252, 300]);
    (0..3u8, shared, prop::collection::vec(0..3u8, 0..5))
        .prop_map(|(tag, shared, rest)| [vec![tag], vec![0; shared], rest, vec![u8::MAX]].concat())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn any_keys_come_out_as_from_a_map(
        items in prop::collection::vec((key(), prop::bool::weighted(0.2)), 0..800),
        memory in prop::sample::select(vec![0, 2 << 10, 32 << 10, 64 << 20]),
        is_encrypted: bool,
    ) {
        let place = place(is_encrypted);
        let (found, _) = drained(filled(Sorter::new(&place, memory), &items).unwrap());
        prop_assert_eq!(found, model(&items));
    }
}

fn many_items() -> Vec<Pushed> {
    let item = |number: u32| {
        let shared = &[7; 300][..[0, 18, 300][number as usize % 3]];
        ([shared, &(number * 7919 % 20_000).to_be_bytes()].concat(), number.is_multiple_of(7))
    };
    (0..70_000).map(item).collect()
}

/// These are enough for the sort to be split among threads, and for runs longer than a read.
#[test]
fn every_budget_gives_each_key_once_in_order_and_the_preferred_wins() {
    let place = place(false);
    let items = many_items();
    let expected = model(&items);
    for memory in [256 << 10, 64 << 20] {
        let (found, slices) = drained(filled(Sorter::new(&place, memory), &items).unwrap());
        assert!(found == expected, "with {memory} bytes");
        assert_eq!(slices == 1, memory == 64 << 20);
    }
}

#[test]
fn a_loan_spares_the_file_and_a_failed_spill_names_its_folder() {
    let place = SpillPlace { folder: "/dev/null/no-folder".into(), ..place(false) };
    let items = &many_items()[..1000];
    let error = filled(Sorter::new(&place, 4 << 10), items).err().unwrap();
    assert!(error.to_string().contains("no-folder"), "{error}");
    let sorter = Sorter::new(&place, 4 << 10).borrowing(&|| 1 << 20);
    assert_eq!(drained(filled(sorter, items).unwrap()), (model(items), 1));
}
