//! Shrinking a page against expanding it.

use proptest::prelude::*;

use super::sandbox::{PAGE_SIZE, RowFormat, Sandbox};
use super::seeded;
use crate::compressed::{expand, shrink};
use crate::{Node, Tree};

/// `None` if the node does not fit a frame of `size` bytes.
fn frame_of(tree: &Tree, node: &Node, size: usize) -> Option<Vec<u8>> {
    let mut frame = vec![0xAA; size];
    if shrink(&tree.layout, tree.kind, node.page(), &mut frame).unwrap() { Some(frame) } else { None }
}

fn assert_expands_to(frame: &[u8], node: &Node) {
    let mut page = vec![0xAA; PAGE_SIZE];
    expand(frame, &mut page).unwrap();
    let end = PAGE_SIZE - recover_format::page::TRAILER;
    assert!(page[..end] == node.page()[..end], "{} differs", node.id);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn leaves_and_inner_pages_come_back_byte_for_byte(
        rows in prop::collection::btree_map(0..5000u32, any::<u32>().prop_map(Some), 0..150),
    ) {
        let sandbox = Sandbox::new(RowFormat::Dynamic);
        let pool = sandbox.pool();
        sandbox.apply(&pool, &rows);
        for node in sandbox.levels(&pool).iter().flatten() {
            assert_expands_to(&frame_of(&sandbox.tree, node, PAGE_SIZE).unwrap(), node);
        }
    }
}

#[test]
fn a_lone_record_goes_to_the_log_if_the_stream_has_no_room() {
    let sandbox = Sandbox::new(RowFormat::Dynamic);
    let pool = sandbox.pool();
    // A short key, and a value that does not compress.
    sandbox.apply(&pool, &[(0, Some(199))].into());
    let root = &sandbox.levels(&pool)[0][0];
    let frames: Vec<_> = (100..500).filter_map(|size| frame_of(&sandbox.tree, root, size)).collect();
    for frame in &frames {
        assert_expands_to(frame, root);
    }
    // Only a log entry has the record's one-byte number, its NULL bitmap and its lengths before the key.
    let entry = [2, 0, 4, 0x80, 219, 0, 0, 0, 0];
    let has_log = |frame: &Vec<u8>| frame.array_windows().any(|bytes| *bytes == entry);
    assert!(has_log(&frames[0]) && !has_log(&frames[frames.len() - 1]));
}

#[test]
fn no_changed_byte_of_a_frame_causes_a_panic() {
    let sandbox = Sandbox::new(RowFormat::Dynamic);
    let pool = sandbox.pool();
    sandbox.apply(&pool, &(0..6).map(|id| (id, Some(id))).collect());
    let frame = frame_of(&sandbox.tree, &sandbox.levels(&pool)[0][0], 1024).unwrap();
    let mut refused = 0;
    for position in 0..frame.len() {
        for mask in [1, 0x80, 0xFF] {
            let mut changed = frame.clone();
            changed[position] ^= mask;
            refused += usize::from(expand(&changed, &mut [0; PAGE_SIZE]).is_err());
        }
    }
    assert!(refused > 0);
}
