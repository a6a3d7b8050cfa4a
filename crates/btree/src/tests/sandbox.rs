//! A made-up tablespace with one clustered index. Pages are small and keys long, so that trees grow high.

use std::collections::BTreeMap;

use recover_buffer_pool::BufferPool;
use recover_datadir::{Locations, Setup, StagingPlace, Tablespaces};
use recover_format::checksum::seal;
use recover_format::page::{
    Address, Descriptor, ExtentState, IndexPage, Inode, ListBase, ListNode, PageHeader, RecordFormat,
    SegmentHeader, SpaceHeader, SpaceLayout,
};
use recover_format::{IndexId, Lsn, PageNumber, SpaceFlags, SpaceId, TrxId, write};
use tempfile::TempDir;

use super::noise;
use crate::{
    BlobReference, DELETE_MARK, FieldType, Node, Order, Pages, Record, RecordLayout, Route, SortedKeys, Tree,
    TreeKind, Value,
};

pub(super) const PAGE_SIZE: usize = 4096;
const SPACE: SpaceId = SpaceId::SYSTEM;
const INODES: PageNumber = PageNumber(2);
const ROOT: PageNumber = PageNumber(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RowFormat {
    Redundant,
    Dynamic,
    /// With `KEY_BLOCK_SIZE=2`.
    Compressed,
}

/// For each row's id, the seed of its contents. In a batch of changes, `None` removes the row.
pub(super) type Rows = BTreeMap<u32, u32>;
pub(super) type Changes = BTreeMap<u32, Option<u32>>;

pub(super) struct Sandbox {
    spaces: Tablespaces,
    pub tree: Tree,
    _folder: TempDir,
}

impl Sandbox {
    pub(super) fn new(row_format: RowFormat) -> Self {
        let format =
            if row_format == RowFormat::Redundant { RecordFormat::Redundant } else { RecordFormat::Compact };
        let key = FieldType { is_long: true, order: Order::Binary, ..FieldType::fixed(0) };
        let fields =
            vec![key, FieldType::TRX_ID, FieldType::ROLL_POINTER, FieldType { is_nullable: true, ..key }];
        let layout = RecordLayout::new(format, fields, 1);
        let tree = Tree { id: IndexId(20), root: SPACE.page(ROOT), kind: TreeKind::Clustered, layout };
        let flag_bits = if row_format == RowFormat::Compressed { 0xE5 } else { 0x13 };

        let folder = tempfile::tempdir().unwrap();
        let path = folder.path();
        std::fs::write(path.join("ibdata1"), first_pages(&tree, flag_bits)).unwrap();
        let setup = Setup {
            locations: Locations {
                datadir: path.to_owned(),
                system_files: vec![path.join("ibdata1")],
                undo_directory: path.to_owned(),
                log_directory: path.to_owned(),
                table_folders: Vec::new(),
            },
            storage: Default::default(),
            keys: Default::default(),
            staging: StagingPlace::Temporary(path.to_owned()),
            smallest_replaced: u64::MAX,
            output: None,
            provenance: Default::default(),
            skip_rule: None,
        };
        Self { spaces: Tablespaces::open(setup, Lsn(0)..=Lsn(0), Lsn(0)).unwrap(), tree, _folder: folder }
    }

    /// Too small for most trees here, so that pages are staged and read back.
    pub(super) fn pool(&self) -> BufferPool<'_> {
        BufferPool::new(&self.spaces, 200 * PAGE_SIZE)
    }

    /// Makes all `changes` in one edit.
    pub(super) fn apply(&self, pool: &BufferPool<'_>, changes: &Changes) {
        let layout = &self.tree.layout;
        let mut keys = Vec::new();
        for id in changes.keys() {
            let mut key = Vec::new();
            layout.append_key([Value::Inline(&key_of(*id))], &mut key);
            keys.push(key);
        }
        let changes: Vec<_> = changes.iter().collect();
        let edit = |leaf: &mut Node, positions: std::ops::Range<usize>| {
            let mut changes = changes[positions].iter().peekable();
            leaf.rewrite(|old, rewriter| {
                let old_id = old.map(id_of);
                while let Some(&(&id, seed)) = changes.next_if(|(id, _)| old_id.is_none_or(|old| **id <= old))
                {
                    let new = seed.map(|seed| self.encode(id, seed));
                    let new = new.as_ref().map(|(bytes, origin)| Record { bytes, origin: *origin });
                    match (new, old_id == Some(id)) {
                        (Some(new), false) => rewriter.insert(new),
                        (None, false) => {}
                        (Some(new), true) => {
                            rewriter.replace_with(new);
                            return Ok(());
                        }
                        (None, true) => return Ok(()),
                    }
                }
                rewriter.keep();
                Ok(())
            })
        };
        self.tree.edit(pages(pool), Route::Keys(&KeyList(keys)), &edit).unwrap();
    }

    /// The bytes and the origin of a row's record. Its seed is in `DB_TRX_ID`, and decides all the rest.
    fn encode(&self, id: u32, seed: u32) -> (Vec<u8>, usize) {
        let key = key_of(id);
        let trx_id = u64::from(seed).to_be_bytes();
        let payload = noise(seed, BlobReference::SIZE + seed as usize % 200);
        let values = [
            Value::Inline(&key),
            Value::Inline(&trx_id[2..]),
            Value::Inline(&payload[..7]),
            match seed % 7 {
                0 => Value::Null,
                1 => Value::External(&payload),
                _ => Value::Inline(&payload),
            },
        ];
        let info_bits = if seed.is_multiple_of(5) { DELETE_MARK } else { 0 };
        let mut bytes = Vec::new();
        let origin = self.tree.layout.encode(4, |position| values[position], info_bits, &mut bytes).unwrap();
        (bytes, origin)
    }

    /// The id and the seed of a record, which must be whole.
    pub(super) fn decode(&self, record: Record<'_>) -> (u32, u32) {
        let layout = &self.tree.layout;
        let seed = layout.trx_id(record).unwrap().0 as u32;
        let (bytes, origin) = self.encode(id_of(record), seed);
        let expected = Record { bytes: &bytes, origin };
        assert!(layout.has_same_fields(record, expected));
        assert_eq!(layout.info_bits(record), layout.info_bits(expected));
        (id_of(record), seed)
    }

    /// All nodes, by the pointers: the root's level first, and each level from left to right.
    pub(super) fn levels(&self, pool: &BufferPool<'_>) -> Vec<Vec<Node>> {
        let mut levels = vec![vec![self.tree.node(pool, ROOT, None).unwrap()]];
        for level in (0..levels[0][0].level()).rev() {
            let numbers = levels[levels.len() - 1].iter().flat_map(children);
            let nodes = numbers.map(|number| self.tree.node(pool, number, Some(level)).unwrap()).collect();
            levels.push(nodes);
        }
        levels
    }
}

pub(super) fn pages<'a>(pool: &'a BufferPool<'a>) -> Pages<'a> {
    Pages { pool, lsn: Lsn(1), trx_id: TrxId(1) }
}

pub(super) fn children(node: &Node) -> impl Iterator<Item = PageNumber> {
    (0..node.len()).map(|position| node.child(position))
}

/// Keys sort as their ids do.
pub(super) fn key_of(id: u32) -> Vec<u8> {
    [&id.to_be_bytes()[..], &vec![b'k'; id as usize * 37 % 700]].concat()
}

/// Of a leaf record or a node pointer.
pub(super) fn id_of(record: Record<'_>) -> u32 {
    recover_format::read(record.data(), 0).unwrap()
}

struct KeyList(Vec<Vec<u8>>);

impl SortedKeys for KeyList {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn key(&self, position: usize) -> &[u8] {
        &self.0[position]
    }
}

/// The file of a new table: the header, a blank bitmap, two inodes and an empty root.
fn first_pages(tree: &Tree, flag_bits: u32) -> Vec<u8> {
    let flags = SpaceFlags::new(flag_bits).unwrap();
    let layout = SpaceLayout::new(flags);
    let [mut header, mut inodes, mut root] = [PageNumber(0), INODES, ROOT].map(|number| {
        let mut page = vec![0; PAGE_SIZE];
        PageHeader(&mut page[..]).initialise(SPACE.page(number));
        page
    });

    let mut space = SpaceHeader(&mut header[..]);
    space.set_flag_bits(flag_bits);
    space.set_size(4);
    space.set_free_limit(layout.extent);
    space.set_fragment_pages_used(4);
    let node = Some(layout.extent_node(ROOT));
    for (base, list) in [
        (SpaceLayout::FREE_EXTENTS, ListBase::default()),
        (SpaceLayout::FULL_FRAGMENTS, ListBase::default()),
        (SpaceLayout::PARTLY_USED_FRAGMENTS, ListBase { length: 1, first: node, last: node }),
    ] {
        write(&mut header, base.offset.into(), list).unwrap();
    }
    write(&mut header, layout.extent_node(ROOT).offset.into(), ListNode::default()).unwrap();
    let mut descriptor =
        Descriptor(&mut header[layout.descriptor(ROOT).offset.into()..][..layout.descriptor_size()]);
    descriptor.set_all_free();
    descriptor.set_state(ExtentState::PartlyUsedFragment);
    for index in 0..4 {
        descriptor.mark_used(index);
    }

    let offsets: Vec<_> = layout.inode_offsets().collect();
    let mut add_segment = |slot: usize, first_page| {
        let mut inode = Inode(&mut inodes[offsets[slot]..][..layout.inode_size()]);
        inode.initialise(slot as u64 + 1);
        inode.set_single_page(0, first_page);
        SegmentHeader { space: SPACE, inode: Some(Address::new(INODES, offsets[slot])) }
    };
    let mut index = IndexPage(&mut root[..]);
    index.create(tree.layout.format).unwrap();
    index.set_index_id(tree.id);
    index.set_inner_segment(add_segment(0, Some(ROOT)));
    index.set_leaf_segment(add_segment(1, None));

    let size = flags.physical_size();
    if flags.is_row_compressed() {
        let page = root.clone();
        assert!(crate::compressed::shrink(&tree.layout, tree.kind, &page, &mut root[..size]).unwrap());
    }
    for page in [&mut header, &mut inodes, &mut root] {
        page.truncate(size);
        seal(page, flags);
    }
    [header, vec![0; size], inodes, root].concat()
}
