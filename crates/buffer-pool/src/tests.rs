//! The cache against a map of pages, on a made-up system tablespace that is four times its size.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use recover_datadir::{Locations, Provenance, Setup, StagingPlace, Tablespaces};
use recover_format::checksum::seal;
use recover_format::page::{BODY, PageHeader, SpaceHeader};
use recover_format::{Lsn, PageId, PageNumber, SpaceFlags, SpaceId};
use recover_storage::Storage;

use crate::{BufferPool, Page, Taken};

const PAGE_SIZE: usize = 4096;
const FULL_CRC32_4K: u32 = 0x13;
const CAPACITY: usize = 16;
const PAGES: u32 = 64;

fn id(number: u32) -> PageId {
    SpaceId::SYSTEM.page(PageNumber(number))
}

/// Each page but page 0 holds one value, which on disk is its number.
fn open(folder: &Path) -> Tablespaces {
    let mut file = vec![0; PAGES as usize * PAGE_SIZE];
    for (page, number) in file.chunks_mut(PAGE_SIZE).zip(0..) {
        PageHeader(&mut *page).initialise(id(number));
        if number == 0 {
            SpaceHeader(&mut *page).set_flag_bits(FULL_CRC32_4K);
        }
        page[BODY] = number as u8;
        seal(page, SpaceFlags::new(FULL_CRC32_4K).unwrap());
    }
    std::fs::write(folder.join("ibdata1"), file).unwrap();
    let setup = Setup {
        locations: Locations {
            datadir: folder.to_owned(),
            system_files: vec![folder.join("ibdata1")],
            undo_directory: folder.to_owned(),
            log_directory: folder.to_owned(),
            table_folders: Vec::new(),
        },
        storage: Storage::default(),
        keys: Arc::default(),
        staging: StagingPlace::Temporary(folder.to_owned()),
        smallest_replaced: u64::MAX,
        output: None,
        provenance: Provenance::default(),
        skip_rule: None,
    };
    Tablespaces::open(setup, Lsn(0)..=Lsn(0), Lsn(0)).unwrap()
}

#[derive(Clone, Debug)]
enum Step {
    Get(u32),
    GetOnce(u32),
    GetSparingly(u32),
    /// Keeps the page pinned to the end.
    Pin(u32),
    Change(u32, u8),
    /// Takes them together, and puts back only those that must be.
    LookAtMany(BTreeSet<u32>),
    ChangeManyThrough(BTreeSet<u32>, u8),
    Discard(u32),
    Flush,
}

fn step() -> impl Strategy<Value = Step> {
    let number = || 1..PAGES;
    let numbers = || prop::collection::btree_set(number(), 1..20);
    prop_oneof![
        20 => number().prop_map(Step::Get),
        5 => number().prop_map(Step::GetOnce),
        10 => (1..8_u32).prop_map(Step::GetSparingly),
        3 => number().prop_map(Step::Pin),
        60 => (number(), any::<u8>()).prop_map(|(number, value)| Step::Change(number, value)),
        4 => numbers().prop_map(Step::LookAtMany),
        2 => (numbers(), any::<u8>()).prop_map(|(numbers, value)| Step::ChangeManyThrough(numbers, value)),
        5 => number().prop_map(Step::Discard),
        1 => Just(Step::Flush),
    ]
}

struct Trial<'a> {
    pool: BufferPool<'a>,
    /// The latest value of each page.
    model: BTreeMap<u32, u8>,
    /// With the value that each had when it was pinned.
    pinned: Vec<(Arc<Page>, u8)>,
}

impl Trial<'_> {
    fn take_many(&self, numbers: &BTreeSet<u32>) -> Vec<(u32, Taken)> {
        let ids: Vec<_> = numbers.iter().copied().map(id).collect();
        let taken: Vec<_> = numbers.iter().copied().zip(self.pool.take_many(&ids).unwrap()).collect();
        assert_eq!(taken.len(), numbers.len());
        for (number, Taken { page, .. }) in &taken {
            assert_eq!(page[BODY], self.model[number]);
        }
        taken
    }

    /// How many pages have a change that only the cache knows of.
    fn unstaged_changes(&self) -> usize {
        let space = self.pool.spaces().space(SpaceId::SYSTEM).unwrap();
        let mut page = [0; PAGE_SIZE];
        let mut count = 0;
        for (number, value) in &self.model {
            space.read(PageNumber(*number), &mut page).unwrap();
            count += usize::from(page[BODY] != *value);
        }
        count
    }

    fn take(&mut self, step: Step) {
        let pool = &self.pool;
        match step {
            Step::Get(number) => assert_eq!(pool.get(id(number)).unwrap()[BODY], self.model[&number]),
            Step::GetOnce(number) => {
                assert_eq!(pool.get_once(id(number)).unwrap()[BODY], self.model[&number])
            }
            Step::GetSparingly(number) => {
                assert_eq!(pool.get_sparingly(id(number)).unwrap()[BODY], self.model[&number])
            }
            Step::Pin(number) => self.pinned.push((pool.get(id(number)).unwrap(), self.model[&number])),
            Step::Change(number, value) => {
                let mut page = pool.take(id(number)).unwrap();
                assert_eq!(Some(page[BODY]), self.model.insert(number, value));
                page[BODY] = value;
                pool.put(id(number), page).unwrap();
            }
            Step::LookAtMany(numbers) => {
                for (number, Taken { page, is_dirty }) in self.take_many(&numbers) {
                    if is_dirty {
                        pool.put(id(number), page).unwrap();
                    }
                }
            }
            Step::ChangeManyThrough(numbers, value) => {
                let mut pages = Vec::new();
                for (number, Taken { mut page, .. }) in self.take_many(&numbers) {
                    page[BODY] = value;
                    self.model.insert(number, value);
                    pages.push((id(number), page));
                }
                pool.put_through(pages).unwrap();
            }
            Step::Discard(number) => {
                pool.discard(id(number)).unwrap();
                self.model.insert(number, number as u8);
            }
            Step::Flush => {
                pool.flush().unwrap();
                assert_eq!(self.unstaged_changes(), 0);
            }
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(12), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_change_is_lost_and_the_budget_holds(steps in prop::collection::vec(step(), 0..200)) {
        let folder = tempfile::tempdir().unwrap();
        let spaces = open(folder.path());
        let mut trial = Trial {
            pool: BufferPool::new(&spaces, CAPACITY * PAGE_SIZE),
            model: (1..PAGES).map(|number| (number, number as u8)).collect(),
            pinned: Vec::new(),
        };
        for step in steps {
            trial.take(step);
        }
        prop_assert!(trial.unstaged_changes() <= CAPACITY + trial.pinned.len());
        trial.take(Step::Flush);
        for (page, value) in &trial.pinned {
            prop_assert_eq!(page[BODY], *value);
        }
    }
}
