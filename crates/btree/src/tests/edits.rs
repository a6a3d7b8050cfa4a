//! A tree under bulk edits against a `BTreeMap`.

use std::collections::BTreeSet;

use proptest::prelude::*;
use recover_buffer_pool::BufferPool;
use recover_format::page::{Descriptor, IndexPage, PageHeader, SpaceHeader, SpaceLayout};
use recover_format::{PageNumber, SpaceId};

use super::sandbox::{Changes, RowFormat, Rows, Sandbox, id_of, key_of, pages};
use super::seeded;
use crate::{FileSegment, Node, PageSource, Value};

const FORMATS: [RowFormat; 3] = [RowFormat::Redundant, RowFormat::Dynamic, RowFormat::Compressed];
const IDS: u32 = 1200;

/// Runs of ids that are written or removed, dense or sparse.
fn batch() -> impl Strategy<Value = Changes> {
    let run = (0..IDS, 1..IDS, prop_oneof![3 => Just(1), 1 => 2..40usize], prop::option::of(0..1_000_000u32));
    prop::collection::vec(run, 1..4).prop_map(|runs| {
        let mut changes = Changes::new();
        for (middle, length, step, seed) in runs {
            for id in (middle.saturating_sub(length / 2)..IDS.min(middle + length / 2 + 1)).step_by(step) {
                changes.insert(id, seed.map(|seed| seed + id));
            }
        }
        changes
    })
}

/// Makes `changes` to the tree and to `model`, checks one against the other, and returns the tree's height.
fn step(sandbox: &Sandbox, pool: &BufferPool<'_>, model: &mut Rows, changes: &Changes) -> usize {
    sandbox.apply(pool, changes);
    for (id, seed) in changes {
        match seed {
            Some(seed) => model.insert(*id, *seed),
            None => model.remove(id),
        };
    }
    assert_eq!(scan(sandbox, pool, &[]), Vec::from_iter(model.clone()));
    for id in changes.keys().step_by(97) {
        let expected = Vec::from_iter(model.get(id).map(|seed| (*id, *seed)));
        assert_eq!(scan(sandbox, pool, &[Value::Inline(&key_of(*id))]), expected);
    }
    let levels = sandbox.levels(pool);
    check_structure(sandbox, &levels);
    check_allocation(pool, &levels);
    levels.len()
}

fn scan(sandbox: &Sandbox, pool: &BufferPool<'_>, leading: &[Value<'_>]) -> Vec<(u32, u32)> {
    let mut rows = Vec::new();
    let scanned = sandbox.tree.scan(pool, leading, |record| {
        rows.push(sandbox.decode(record));
        Ok(())
    });
    scanned.unwrap();
    rows
}

/// The rules that the server relies on, as the module `tree` lists them.
fn check_structure(sandbox: &Sandbox, levels: &[Vec<Node>]) {
    for nodes in levels {
        let number = |position: usize| nodes.get(position).map(|node| node.id.number);
        for (position, node) in nodes.iter().enumerate() {
            assert_eq!(PageHeader(node.page()).previous(), number(position.wrapping_sub(1)));
            assert_eq!(PageHeader(node.page()).next(), number(position + 1));
            assert_eq!(node.starts_with_minimum(&sandbox.tree.layout), position == 0 && node.level() > 0);
        }
    }
    for [parents, nodes] in levels.array_windows() {
        let pointers = parents.iter().flat_map(Node::records).map(id_of);
        for (pointer, [left, node]) in pointers.skip(1).zip(nodes.array_windows()) {
            let first = id_of(node.record(0));
            if node.level() > 0 {
                assert_eq!(pointer, first);
            } else {
                assert!(id_of(left.record(left.len() - 1)) < pointer && pointer <= first);
            }
        }
    }
}

/// The pages in use are those of the tree, each counted by the right segment.
fn check_allocation(pool: &BufferPool<'_>, levels: &[Vec<Node>]) {
    let space = SpaceId::SYSTEM;
    let layout = SpaceLayout::new(pool.flags(space).unwrap());
    let mut used = BTreeSet::new();
    for number in 0..SpaceHeader(&pool.get(space.first_page()).unwrap()[..]).free_limit() {
        let at = layout.descriptor(PageNumber(number));
        let page = pool.get(space.page(at.page)).unwrap();
        let is_bookkeeping = number == 2 || number % layout.physical_size < 2;
        if !Descriptor(&page[at.offset.into()..]).is_free(number % layout.extent) && !is_bookkeeping {
            used.insert(PageNumber(number));
        }
    }
    assert_eq!(used, levels.iter().flatten().map(|node| node.id.number).collect());

    let root = &levels[0][0];
    let count =
        |header| FileSegment::open(pages(pool), root.id, header).unwrap().used_pages().unwrap() as usize;
    let leaves = if root.level() == 0 { 0 } else { levels[levels.len() - 1].len() };
    assert_eq!(count(IndexPage(root.page()).leaf_segment()), leaves);
    assert_eq!(count(IndexPage(root.page()).inner_segment()), used.len() - leaves);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn a_tree_holds_what_a_map_holds(
        format in prop::sample::select(&FORMATS),
        batches in prop::collection::vec(batch(), 2..7),
    ) {
        let sandbox = Sandbox::new(format);
        let pool = sandbox.pool();
        let mut model = Rows::new();
        for changes in &batches {
            step(&sandbox, &pool, &mut model, changes);
        }
    }
}

#[test]
fn a_tree_grows_to_four_levels_and_shrinks_to_its_root() {
    for format in FORMATS {
        let sandbox = Sandbox::new(format);
        let pool = sandbox.pool();
        let mut model = Rows::new();
        let mut change = |changes: Changes| step(&sandbox, &pool, &mut model, &changes);
        change((0..4000).step_by(2).map(|id| (id, Some(id))).collect());
        assert!(change((1..4000).step_by(2).map(|id| (id, Some(id))).collect()) >= 4, "{format:?}");
        change((0..1000).chain(1500..3000).map(|id| (id, None)).collect());
        assert_eq!(change((0..4000).map(|id| (id, None)).collect()), 1);
    }
}

#[test]
fn emptying_a_tree_frees_all_but_its_root() {
    for format in FORMATS {
        let sandbox = Sandbox::new(format);
        let pool = sandbox.pool();
        sandbox.apply(&pool, &(0..2000).map(|id| (id, Some(id))).collect());
        sandbox.tree.empty(pages(&pool)).unwrap();
        assert_eq!(step(&sandbox, &pool, &mut Rows::new(), &[(7, Some(7))].into()), 1);
    }
}
