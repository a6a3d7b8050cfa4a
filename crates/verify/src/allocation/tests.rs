//! Allocation data that are written from a map of pages, against what is read back and what can be claimed.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::Path;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use recover_btree::{Error, PageBytes, PageSource, Result};
use recover_format::page::{
    Address, Descriptor, ExtentState, Inode, ListBase, ListNode, PageHeader, PageType, SegmentHeader,
    SpaceHeader, SpaceLayout,
};
use recover_format::{PageId, PageNumber, SpaceFlags, SpaceId, Stored, write};
use recover_schema::TableName;
use recover_tablespace::Problem;

use crate::findings::{Checked, Fault, Findings, Owner};
use crate::ownership::{Coverage, Ownership, SegmentId};

const SPACE: SpaceId = SpaceId(5);
const FILE: &str = "db/t.ibd";
/// Pages of 16 KiB with `full_crc32`.
const FLAGS: u32 = 0x15;
const EXTENT: u32 = 64;
const INODE_PAGE: PageNumber = PageNumber(2);
/// The header, the bitmap and the inodes.
const OWN_PAGES: u32 = 3;
/// Their ids start at 1. So many can hold two extents of single pages.
const SEGMENTS: u64 = 4;

fn layout() -> SpaceLayout {
    SpaceLayout::new(SpaceFlags::new(FLAGS).unwrap())
}

fn inode_address(segment: u64) -> Address {
    Address::new(INODE_PAGE, layout().inode_offsets().nth(segment as usize - 1).unwrap())
}

#[derive(Debug)]
struct Model {
    /// For each extent, the segment that has all of it.
    extents: Vec<Option<u64>>,
    /// The segment of each allocated page, but for the tablespace's own.
    owners: BTreeMap<u32, u64>,
}

impl Model {
    fn size(&self) -> u32 {
        self.extents.len() as u32 * EXTENT
    }

    fn is_used(&self, page: u32) -> bool {
        page < OWN_PAGES || self.owners.contains_key(&page)
    }
}

fn model() -> impl Strategy<Value = Model> {
    let used = || prop_oneof![Just(0), Just(u64::MAX), any::<u64>()];
    let fragments = prop::collection::vec((Just(None), used()), 1..=2);
    let whole = prop::collection::vec(((1..=SEGMENTS).prop_map(Some), used()), 0..12);
    (fragments, whole).prop_map(|(fragments, whole)| {
        let mut model = Model { extents: Vec::new(), owners: BTreeMap::new() };
        for (segment, used) in fragments.into_iter().chain(whole) {
            for page in model.size().max(OWN_PAGES)..model.size() + EXTENT {
                if used >> (page % EXTENT) & 1 == 1 {
                    model.owners.insert(page, segment.unwrap_or(u64::from(page) % SEGMENTS + 1));
                }
            }
            model.extents.push(segment);
        }
        model
    })
}

/// The tablespace's own pages.
struct File(Vec<Vec<u8>>);

impl File {
    fn new(model: &Model) -> Self {
        let mut file = Self(vec![vec![0; 16 << 10]; OWN_PAGES as usize]);
        let mut lists = BTreeMap::<Address, Vec<Address>>::new();
        for base in [
            SpaceLayout::FREE_EXTENTS,
            SpaceLayout::PARTLY_USED_FRAGMENTS,
            SpaceLayout::FULL_FRAGMENTS,
            SpaceLayout::FULL_INODE_PAGES,
        ] {
            lists.insert(base, Vec::new());
        }
        lists.insert(
            SpaceLayout::OPEN_INODE_PAGES,
            vec![Address::new(INODE_PAGE, SpaceLayout::INODE_PAGE_NODE)],
        );
        PageHeader(&mut file.0[INODE_PAGE.0 as usize][..]).set_page_type(PageType::INODE);
        for segment in 1..=SEGMENTS {
            let mut inode = file.inode(segment);
            inode.initialise(segment);
            let is_single = |page: u32| model.extents[(page / EXTENT) as usize].is_none();
            let singles = model.owners.iter().filter(|(page, owner)| **owner == segment && is_single(**page));
            for (slot, (page, _)) in singles.enumerate() {
                inode.set_single_page(slot, Some(PageNumber(*page)));
            }
        }
        for (segment, first) in model.extents.iter().zip((0..).step_by(EXTENT as usize)) {
            let list = file.describe_extent(model, first, *segment);
            lists.entry(list).or_default().push(layout().extent_node(PageNumber(first)));
        }
        for (base, nodes) in lists {
            file.link(base, &nodes);
        }
        file.header().set_size(model.size());
        file.header().set_free_limit(model.size());
        file.header().set_next_segment_id(SEGMENTS + 1);
        file
    }

    /// Returns the list that the extent belongs on.
    fn describe_extent(&mut self, model: &Model, first: u32, segment: Option<u64>) -> Address {
        self.descriptor(first).set_all_free();
        for index in (0..EXTENT).filter(|index| model.is_used(first + index)) {
            self.descriptor(first).mark_used(index);
        }
        let used = (first..first + EXTENT).filter(|page| model.is_used(*page)).count() as u32;
        let of_segment = |id, list| (ExtentState::InSegment, inode_address(id).plus(list));
        let (state, list) = match (segment, used) {
            (None, 0) => (ExtentState::Free, SpaceLayout::FREE_EXTENTS),
            (None, EXTENT) => (ExtentState::FullFragment, SpaceLayout::FULL_FRAGMENTS),
            (None, _) => {
                self.count_pages(None, used);
                (ExtentState::PartlyUsedFragment, SpaceLayout::PARTLY_USED_FRAGMENTS)
            }
            (Some(id), 0) => of_segment(id, SpaceLayout::SEGMENT_FREE),
            (Some(id), EXTENT) => of_segment(id, SpaceLayout::SEGMENT_FULL),
            (Some(id), _) => {
                self.count_pages(segment, used);
                of_segment(id, SpaceLayout::SEGMENT_PARTLY_USED)
            }
        };
        self.descriptor(first).set_state(state);
        self.descriptor(first).set_segment_id(segment.unwrap_or(0));
        list
    }

    /// Raises the counter of a segment, or of the tablespace.
    fn count_pages(&mut self, segment: Option<u64>, pages: u32) {
        if let Some(id) = segment {
            let mut inode = self.inode(id);
            inode.set_partly_used_pages(inode.partly_used_pages() + pages);
        } else {
            let mut header = self.header();
            header.set_fragment_pages_used(header.fragment_pages_used() + pages);
        }
    }

    fn link(&mut self, base: Address, nodes: &[Address]) {
        self.put(
            base,
            ListBase {
                length: nodes.len() as u32,
                first: nodes.first().copied(),
                last: nodes.last().copied(),
            },
        );
        for (position, node) in nodes.iter().enumerate() {
            self.put(
                *node,
                ListNode {
                    previous: nodes[..position].last().copied(),
                    next: nodes.get(position + 1).copied(),
                },
            );
        }
    }

    fn put(&mut self, at: Address, value: impl Stored) {
        write(&mut self.0[at.page.0 as usize], at.offset.into(), value).unwrap();
    }

    fn bytes(&mut self, at: Address, size: usize) -> &mut [u8] {
        &mut self.0[at.page.0 as usize][at.offset.into()..][..size]
    }

    fn header(&mut self) -> SpaceHeader<&mut [u8]> {
        SpaceHeader(&mut self.0[0])
    }

    fn descriptor(&mut self, page: u32) -> Descriptor<&mut [u8]> {
        Descriptor(self.bytes(layout().descriptor(PageNumber(page)), layout().descriptor_size()))
    }

    fn inode(&mut self, segment: u64) -> Inode<&mut [u8]> {
        Inode(self.bytes(inode_address(segment), layout().inode_size()))
    }

    fn read(&self) -> (Ownership<'_>, Vec<Fault>) {
        let findings = Findings::default();
        let ownership = super::read(self, SPACE, Path::new(FILE), &findings, &|_| {}).unwrap();
        (ownership, findings.finish(Checked { tablespaces: 1, pages: 0, tables: 0 }).faults)
    }
}

impl PageSource for File {
    fn page(&self, id: PageId) -> Result<PageBytes> {
        let page = self.0.get(id.number.0 as usize).ok_or_else(|| self.damage(id, &"it is not there"))?;
        Ok(PageBytes::Owned(page[..].into()))
    }

    fn flags(&self, _: SpaceId) -> Result<SpaceFlags> {
        Ok(SpaceFlags::new(FLAGS).unwrap())
    }

    fn page_count(&self, _: SpaceId) -> Result<u32> {
        Ok(SpaceHeader(&self.0[0]).size())
    }

    fn damage(&self, page: PageId, problem: &dyn Display) -> Error {
        let problem = Problem::Damaged { path: FILE.into(), page, problem: problem.to_string(), owner: None };
        recover_tablespace::Error::from(problem).into()
    }

    fn open_table(&self, space: SpaceId, _: &TableName) -> Result<bool> {
        Ok(space == SPACE)
    }
}

#[derive(Clone, Copy, Debug)]
enum Harm {
    FlipBit,
    MisplaceExtent,
    Miscount,
    DropExtentFromList,
    ListPageTwice,
    ShareSegmentId,
}

impl Harm {
    const ALL: [Self; 6] = [
        Self::FlipBit,
        Self::MisplaceExtent,
        Self::Miscount,
        Self::DropExtentFromList,
        Self::ListPageTwice,
        Self::ShareSegmentId,
    ];

    fn apply(self, file: &mut File, model: &Model, page: u32) {
        let segment = model.extents[(page / EXTENT) as usize];
        match self {
            Self::FlipBit if model.is_used(page) => file.descriptor(page).mark_free(page % EXTENT),
            Self::FlipBit => file.descriptor(page).mark_used(page % EXTENT),
            Self::MisplaceExtent => match segment {
                Some(id) => file.descriptor(page).set_segment_id(id % SEGMENTS + 1),
                None => file.descriptor(page).set_state(ExtentState::InSegment),
            },
            Self::Miscount => file.count_pages(segment, 1),
            Self::DropExtentFromList => {
                file.descriptor(model.size()).set_all_free();
                file.header().set_size(model.size() + EXTENT);
                file.header().set_free_limit(model.size() + EXTENT);
            }
            Self::ListPageTwice => {
                for segment in [1, 2] {
                    file.inode(segment).set_single_page(0, Some(PageNumber(page)));
                }
            }
            Self::ShareSegmentId => file.inode(2).set_segment_id(1),
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn sound_allocation_reads_back_without_a_fault(model in model()) {
        let file = File::new(&model);
        let (ownership, faults) = file.read();
        prop_assert_eq!(faults, []);
        prop_assert_eq!(ownership.used_pages(), model.owners.len() as u64 + u64::from(OWN_PAGES));
        for page in 0..model.size() + EXTENT {
            let of_extent = model.extents.get((page / EXTENT) as usize).copied().flatten();
            let segment = model.owners.get(&page).copied().or(of_extent);
            prop_assert_eq!(ownership.segment_of(PageNumber(page)), segment.map(SegmentId));
            prop_assert_eq!(ownership.used.contains(PageNumber(page)), model.is_used(page));
            prop_assert_eq!(ownership.claimed.contains(PageNumber(page)), page < OWN_PAGES);
        }
    }

    #[test]
    fn a_page_can_be_claimed_once_and_only_for_its_segment(
        model in model(),
        claims in prop::collection::vec((any::<Index>(), 1..=SEGMENTS), 0..1000),
    ) {
        let file = File::new(&model);
        let (ownership, _) = file.read();
        let mut claimed = BTreeSet::new();
        for (page, segment) in claims {
            let page = page.index((model.size() + EXTENT) as usize) as u32;
            let is_allowed = model.owners.get(&page) == Some(&segment) && claimed.insert(page);
            prop_assert_eq!(ownership.claim(PageNumber(page), SegmentId(segment)).is_ok(), is_allowed);
        }
    }

    #[test]
    fn a_segment_can_be_claimed_once_and_only_from_its_tablespace(
        model in model(),
        claims in prop::collection::vec((1..=SEGMENTS + 1, prop::sample::select(vec![SPACE, SpaceId::SYSTEM])), 0..16),
    ) {
        let file = File::new(&model);
        let (ownership, _) = file.read();
        let mut claimed = BTreeSet::new();
        for (segment, space) in claims {
            let header = SegmentHeader { space, inode: Some(inode_address(segment)) };
            let found = ownership.claim_segment(PageNumber(3), header, &Owner::default(), Coverage::Whole);
            let is_allowed = segment <= SEGMENTS && space == SPACE && claimed.insert(segment);
            prop_assert_eq!(found.ok(), is_allowed.then_some(SegmentId(segment)));
        }
    }

    #[test]
    fn each_harm_is_a_fault_that_names_file_and_page(model in model(), page: Index) {
        for harm in Harm::ALL {
            let mut file = File::new(&model);
            harm.apply(&mut file, &model, page.index(model.size() as usize) as u32);
            let (_, faults) = file.read();
            prop_assert!(!faults.is_empty(), "{harm:?} goes unnoticed");
            prop_assert!(faults.iter().all(|fault| fault.file.as_deref() == Some(FILE) && fault.page.is_some()));
        }
    }
}
