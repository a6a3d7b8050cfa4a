//! Scans of a tree with bad pages. They must give every record that can be reached, give none twice, and
//! never call the result whole when it is not.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::TestRunner;
use recover_buffer_pool::BufferPool;
use recover_format::page::PageHeader;
use recover_format::{Malformed, PageId, PageNumber, SpaceFlags, SpaceId};
use recover_schema::TableName;

use super::sandbox::{RowFormat, Sandbox, children, id_of};
use super::seeded;
use crate::{Coverage, Error, Node, PageBytes, PageSource, Result, Tree};

const ROWS: u32 = 1000;

#[derive(Clone, Copy, Debug)]
enum Harm {
    Unreadable,
    Previous(Option<PageNumber>),
    Next(Option<PageNumber>),
}

struct Harmed<'a> {
    pool: &'a BufferPool<'a>,
    harms: BTreeMap<PageNumber, Harm>,
}

impl PageSource for Harmed<'_> {
    fn page(&self, id: PageId) -> Result<PageBytes> {
        let mut page = self.pool.page(id)?.to_vec();
        match self.harms.get(&id.number) {
            Some(Harm::Unreadable) => return Err(self.damage(id, &"it is torn")),
            Some(Harm::Previous(link)) => PageHeader(&mut page).set_previous(*link),
            Some(Harm::Next(link)) => PageHeader(&mut page).set_next(*link),
            None => {}
        }
        Ok(PageBytes::Owned(page.into()))
    }

    fn flags(&self, space: SpaceId) -> Result<SpaceFlags> {
        self.pool.flags(space)
    }

    fn page_count(&self, space: SpaceId) -> Result<u32> {
        self.pool.page_count(space)
    }

    fn damage(&self, id: PageId, problem: &dyn Display) -> Error {
        self.pool.damage(id, problem)
    }

    fn open_table(&self, space: SpaceId, name: &TableName) -> Result<bool> {
        self.pool.open_table(space, name)
    }
}

/// What a scan that skips every bad page has seen.
struct Seen {
    ids: Vec<u32>,
    /// Each with the number of records that came before it.
    bad_pages: Vec<(PageNumber, usize)>,
    coverage: Coverage,
}

fn salvage(tree: &Tree, source: &Harmed<'_>) -> Seen {
    let ids = std::cell::RefCell::new(Vec::new());
    let mut bad_pages = Vec::new();
    let coverage = tree.scan_past_damage(
        source,
        |bad| {
            bad_pages.push((bad.id.number, ids.borrow().len()));
            Ok(())
        },
        |record| {
            ids.borrow_mut().push(id_of(record));
            Ok(())
        },
    );
    Seen { ids: ids.into_inner(), bad_pages, coverage: coverage.unwrap() }
}

/// Runs `test` on a tree of four levels.
fn with_tree(test: impl FnOnce(&Tree, &BufferPool<'_>, &[Vec<Node>])) {
    let sandbox = Sandbox::new(RowFormat::Dynamic);
    let pool = sandbox.pool();
    sandbox.apply(&pool, &(0..ROWS).map(|id| (id, Some(id))).collect());
    let levels = sandbox.levels(&pool);
    assert_eq!(levels.len(), 4);
    test(&sandbox.tree, &pool, &levels);
}

fn unreadable<'a>(pool: &'a BufferPool<'a>, nodes: &[&Node]) -> Harmed<'a> {
    Harmed { pool, harms: nodes.iter().map(|node| (node.id.number, Harm::Unreadable)).collect() }
}

/// The model: a run of good siblings is reached if a page that is reached points to any of them.
fn reachable_ids(levels: &[Vec<Node>], source: &Harmed<'_>) -> Vec<u32> {
    let mut pointed_to = BTreeSet::from([levels[0][0].id.number]);
    let mut ids = Vec::new();
    for run in levels.iter().flat_map(|nodes| nodes.split(|node| source.harms.contains_key(&node.id.number)))
    {
        if run.iter().any(|node| pointed_to.contains(&node.id.number)) {
            match run[0].level() {
                0 => ids.extend(run.iter().flat_map(Node::records).map(id_of)),
                _ => pointed_to.extend(run.iter().flat_map(children)),
            }
        }
    }
    ids
}

/// Picks the level first, so that inner pages are hit as often as leaves. The root is left out.
fn pick<'a>(levels: &'a [Vec<Node>], (level, node): &(Index, Index)) -> &'a Node {
    let siblings = level.get(&levels[1..]);
    node.get(siblings)
}

#[test]
fn every_record_that_can_be_reached_is_found() {
    with_tree(|tree, pool, levels| {
        let picks = prop::collection::vec(any::<(Index, Index)>(), 0..30);
        let outcome = TestRunner::new(seeded(300)).run(&picks, |picks| {
            let bad: Vec<_> = picks.iter().map(|place| pick(levels, place)).collect();
            let source = unreadable(pool, &bad);
            let seen = salvage(tree, &source);
            prop_assert_eq!(&seen.ids, &reachable_ids(levels, &source));
            prop_assert_eq!(seen.coverage == Coverage::Whole, seen.ids.len() == ROWS as usize);
            let mut reported = BTreeSet::new();
            for (number, before) in seen.bad_pages {
                prop_assert!(reported.insert(number));
                let node = bad.iter().find(|node| node.id.number == number).expect("a good page is reported");
                if node.level() == 0 {
                    prop_assert_eq!(before, seen.ids.partition_point(|id| *id < id_of(node.record(0))));
                }
            }
            prop_assert_eq!(reported.is_empty(), bad.is_empty());
            Ok(())
        });
        outcome.unwrap();
    });
}

#[test]
fn wrong_links_under_bad_pages_repeat_no_record_and_hide_no_loss() {
    with_tree(|tree, pool, levels| {
        let harms = prop::collection::vec((any::<(Index, Index)>(), 0..3, any::<Option<Index>>()), 0..60);
        let outcome = TestRunner::new(seeded(300)).run(&harms, |harms| {
            let mut source = unreadable(pool, &[]);
            for ((level, node), kind, target) in harms {
                let siblings = level.get(&levels[1..]);
                let link = target.map(|target| target.get(siblings).id.number);
                // A link to no page cannot be checked, so only links to wrong pages are made.
                let harm = match kind {
                    1 if link.is_some() => Harm::Previous(link),
                    2 if link.is_some() => Harm::Next(link),
                    _ => Harm::Unreadable,
                };
                source.harms.insert(node.get(siblings).id.number, harm);
            }
            let seen = salvage(tree, &source);
            prop_assert_eq!(BTreeSet::from_iter(&seen.ids).len(), seen.ids.len());
            prop_assert!(seen.coverage == Coverage::Partial || seen.ids == Vec::from_iter(0..ROWS));
            Ok(())
        });
        outcome.unwrap();
    });
}

#[test]
fn a_bad_inner_page_costs_no_record() {
    with_tree(|tree, pool, levels| {
        for node in levels[1..3].iter().flatten() {
            let seen = salvage(tree, &unreadable(pool, &[node]));
            assert_eq!(seen.ids, Vec::from_iter(0..ROWS));
            assert_eq!(seen.coverage, Coverage::Whole);
            assert!(matches!(seen.bad_pages[..], [(number, _)] if number == node.id.number));
        }
    });
}

#[test]
fn a_bad_root_is_reported_and_nothing_is_guessed() {
    with_tree(|tree, pool, levels| {
        let seen = salvage(tree, &unreadable(pool, &[&levels[0][0]]));
        assert_eq!(
            (seen.ids, seen.bad_pages, seen.coverage),
            (vec![], vec![(tree.root.number, 0)], Coverage::Partial)
        );
    });
}

#[test]
fn a_caller_that_stops_gets_the_error_of_a_plain_scan() {
    with_tree(|tree, pool, levels| {
        let leaf = &levels[3][50];
        let source = unreadable(pool, &[leaf]);
        let mut count = 0;
        let stopped = tree.scan_past_damage(
            &source,
            |bad| Err(bad.error),
            |_| {
                count += 1;
                Ok(())
            },
        );
        assert_eq!(count, id_of(leaf.record(0)));
        let plain = tree.scan(&source, &[], |_| Ok(()));
        assert_eq!(stopped.unwrap_err().to_string(), plain.unwrap_err().to_string());
    });
}

#[test]
fn a_record_that_the_caller_refuses_costs_the_rest_of_its_leaf() {
    with_tree(|tree, pool, levels| {
        let leaf = &levels[3][50];
        let mut bad_pages = Vec::new();
        let mut count = 0;
        let coverage = tree.scan_past_damage(
            pool,
            |bad| {
                bad_pages.push(bad.id);
                Ok(())
            },
            |record| {
                if id_of(record) == id_of(leaf.record(1)) {
                    return Err(Malformed("a value is impossible"));
                }
                count += 1;
                Ok(())
            },
        );
        assert_eq!((coverage.unwrap(), bad_pages), (Coverage::Partial, vec![leaf.id]));
        assert_eq!(count, ROWS as usize - (leaf.len() - 1));
    });
}
