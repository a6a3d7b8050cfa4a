//! Writes, fills and moves against an array of bytes, and an undo page against a list.

use proptest::collection::vec;
use proptest::prelude::*;

use super::{EXTENDED, INIT_PAGE, PAGE_SIZE, Run, seeded, varints, word};

const WRITE: u8 = 3;
const MEMSET: u8 = 4;
const MEMMOVE: u8 = 5;
const UNDO_INIT: u8 = 2;
const UNDO_APPEND: u8 = 3;

#[derive(Clone, Debug)]
enum Edit {
    Write(Vec<u8>),
    Fill { pattern: Vec<u8>, beyond_pattern: usize },
    Move { length: usize, distance: isize },
}

fn edit() -> impl Strategy<Value = Edit> {
    let distance = prop_oneof![-50..0_isize, 1..50_isize, -3000..0_isize, 1..9000_isize];
    prop_oneof![
        vec(any::<u8>(), 1..300).prop_map(Edit::Write),
        (vec(any::<u8>(), 1..5), 0..900_usize)
            .prop_map(|(pattern, beyond_pattern)| Edit::Fill { pattern, beyond_pattern }),
        (1..900_usize, distance).prop_map(|(length, distance)| Edit::Move { length, distance }),
    ]
}

/// Logs `edit`, and returns the bytes that it puts at `offset`. `None` if their source is not in the page.
fn log(run: &mut Run, page: &[u8], offset: usize, delta: usize, edit: Edit) -> Option<Vec<u8>> {
    match edit {
        Edit::Write(bytes) => {
            run.add(WRITE, &[&varints(&[delta])[..], &bytes].concat());
            Some(bytes)
        }
        Edit::Fill { pattern, beyond_pattern } => {
            let length = pattern.len() + beyond_pattern;
            run.add(MEMSET, &[&varints(&[delta, length])[..], &pattern].concat());
            Some(pattern.into_iter().cycle().take(length).collect())
        }
        Edit::Move { length, distance } => {
            let code = (distance.unsigned_abs() - 1) * 2 + usize::from(distance < 0);
            run.add(MEMMOVE, &varints(&[delta, length, code]));
            let source = offset.checked_add_signed(distance).filter(|source| *source >= 8)?;
            Some(page.get(source..source + length)?.to_vec())
        }
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn edits_change_a_page_as_they_change_an_array(edits in vec((0..3000_usize, edit()), 1..12)) {
        let mut page: Vec<u8> = (0..PAGE_SIZE).map(|offset| (offset % 251) as u8).collect();
        let mut model = page.clone();
        let mut run = Run::default();
        let mut position = 0;
        let mut expected = Some(edits.len() as u64);
        for (delta, edit) in edits {
            let offset = position + delta;
            match log(&mut run, &model, offset, delta, edit) {
                Some(bytes) if offset >= 8 && offset + bytes.len() <= PAGE_SIZE => {
                    position = offset + bytes.len();
                    model[offset..position].copy_from_slice(&bytes);
                }
                _ => {
                    expected = None;
                    break;
                }
            }
        }
        prop_assert_eq!(run.apply(&mut page).ok(), expected);
        prop_assert!(page == model);
    }
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn an_undo_page_lists_what_was_appended_until_it_is_full(sizes in vec(3..1200_usize, 0..50)) {
        const FREE: usize = 42;
        const FIRST_RECORD: usize = 56;
        let mut page = vec![0xEE; PAGE_SIZE];
        Run::default().add(INIT_PAGE, &[]).add(EXTENDED, &[UNDO_INIT]).apply(&mut page).unwrap();
        let mut model = Vec::new();
        let mut used = FIRST_RECORD;
        for (size, byte) in sizes.into_iter().zip(1..) {
            let record = vec![byte; size];
            let outcome = Run::default().add(EXTENDED, &[&[UNDO_APPEND][..], &record].concat()).apply(&mut page);
            prop_assert_eq!(outcome.is_ok(), used + size + 6 < PAGE_SIZE - 8);
            if outcome.is_ok() {
                used += size + 4;
                model.push(record);
            }
        }
        // Each record lies between the offset of the next and its own.
        let mut start = FIRST_RECORD;
        for record in model {
            let next = word(&page, start);
            prop_assert_eq!(&page[start + 2..next - 2], &record[..]);
            prop_assert_eq!(word(&page, next - 2), start);
            start = next;
        }
        prop_assert_eq!(word(&page, FREE), start);
    }
}
