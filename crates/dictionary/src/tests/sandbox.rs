//! The stored crash as it was at its checkpoint, and a way to add tables to its dictionary.

use std::fs::File;

use recover_btree::{Pages, Record, RecordLayout, Route, SortedKeys, Tree, Value};
use recover_buffer_pool::BufferPool;
use recover_datadir::{Locations, Setup, StagingPlace, Tablespaces};
use recover_format::page::{IndexPage, PageHeader, RecordFormat};
use recover_format::{IndexId, Lsn, PageId, PageNumber, SpaceId, TableId, TrxId};
use tempfile::TempDir;

use crate::{Dictionary, TableRow};

/// Unused in the stored system tablespace.
pub(super) const ROOT: PageId = SpaceId::SYSTEM.page(PageNumber(760));
pub(super) const TABLE: TableId = TableId(1000);
pub(super) const PRIMARY: IndexId = IndexId(2000);

pub(super) struct Sandbox {
    spaces: Tablespaces,
    _folder: TempDir,
}

impl Sandbox {
    pub(super) fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let fixture = File::open(concat!(env!("CARGO_MANIFEST_DIR"), "/../../fixtures/shop.tar.gz")).unwrap();
        tar::Archive::new(flate2::read::GzDecoder::new(fixture)).unpack(folder.path()).unwrap();
        let path = folder.path().join("crashed");
        let setup = Setup {
            locations: Locations {
                datadir: path.clone(),
                system_files: vec![path.join("ibdata1")],
                undo_directory: path.clone(),
                log_directory: path.clone(),
                table_folders: Vec::new(),
            },
            storage: Default::default(),
            keys: Default::default(),
            staging: StagingPlace::Temporary(path),
            smallest_replaced: u64::MAX,
            output: None,
            provenance: Default::default(),
            skip_rule: None,
        };
        Self { spaces: Tablespaces::open(setup, Lsn(0)..=Lsn::MAX, Lsn::MAX).unwrap(), _folder: folder }
    }

    /// It is never flushed, so each pool starts from the stored files.
    pub(super) fn pool(&self) -> BufferPool<'_> {
        BufferPool::new(&self.spaces, 16 << 20)
    }
}

/// A row of `SYS_COLUMNS`.
#[derive(Clone, Debug)]
pub(super) struct Column {
    pub name: String,
    pub main_type: u32,
    pub precise_type: u32,
    pub length: u32,
}

/// A field of an index: a column's name, the bytes of its prefix, and whether it is descending.
#[derive(Clone, Debug)]
pub(super) struct Field {
    pub column: String,
    pub prefix: u16,
    pub is_descending: bool,
}

pub(super) struct Writer<'a> {
    pub pages: Pages<'a>,
    pub dictionary: Dictionary<'a>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(pool: &'a BufferPool<'a>) -> Self {
        Self {
            pages: Pages { pool, lsn: Lsn(1), trx_id: TrxId(1) },
            dictionary: Dictionary::open(pool).unwrap(),
        }
    }

    /// Adds [`TABLE`] with an empty root, but without columns or indexes.
    pub(super) fn table(&self, format: RecordFormat) -> TableRow {
        let tables = self.dictionary.system_tables()[0];
        let id = TABLE.0.to_be_bytes();
        let name = b"test/t";
        let column_count = if format == RecordFormat::Compact { 1u32 << 31 } else { 0 }.to_be_bytes();
        let rest: [&[u8]; 7] = [&id, &column_count, &[0, 0, 0, 1], &[0; 8], &[0; 4], b"", &[0; 4]];
        self.insert_row(&tables.clustered, &[name], &rest, 0);
        self.insert(&tables.secondary[0].tree, &[Value::Inline(&id), Value::Inline(name)], 0);

        let mut root = self.pages.pool.scratch();
        PageHeader(&mut root[..]).initialise(ROOT);
        IndexPage(&mut root[..]).create(format).unwrap();
        IndexPage(&mut root[..]).set_index_id(PRIMARY);
        self.pages.pool.put(ROOT, root).unwrap();
        self.dictionary.find_table(TABLE).unwrap().unwrap()
    }

    pub(super) fn column(&self, table: TableId, position: usize, column: &Column, info_bits: u8) {
        let [position, main_type, precise_type, length] =
            [position as u32, column.main_type, column.precise_type, column.length].map(u32::to_be_bytes);
        let rest = [column.name.as_bytes(), &main_type, &precise_type, &length, &[0; 4]];
        let columns = &self.dictionary.system_tables()[1].clustered;
        self.insert_row(columns, &[&table.0.to_be_bytes(), &position], &rest, info_bits);
    }

    /// Adds an index to [`TABLE`]. `flags` are its `TYPE`.
    pub(super) fn index(&self, id: IndexId, name: &[u8], flags: u32, fields: &[Field]) {
        let [_, _, indexes, sys_fields] = self.dictionary.system_tables();
        let id = id.0.to_be_bytes();
        let [count, flags, root] = [fields.len() as u32, flags, ROOT.number.0].map(u32::to_be_bytes);
        self.insert_row(
            &indexes.clustered,
            &[&TABLE.0.to_be_bytes(), &id],
            &[name, &count, &flags, &[0; 4], &root],
            0,
        );
        let is_wide = fields.iter().any(|field| field.prefix > 0 || field.is_descending);
        for (field, position) in fields.iter().zip(0u32..) {
            let wide = position << 16 | u32::from(field.is_descending) << 15 | u32::from(field.prefix);
            let position = if is_wide { wide } else { position }.to_be_bytes();
            self.insert_row(&sys_fields.clustered, &[&id, &position], &[field.column.as_bytes()], 0);
        }
    }

    fn insert_row(&self, tree: &Tree, key: &[&[u8]], rest: &[&[u8]], info_bits: u8) {
        let fields = [key, &[&[0; 6], &[0; 7]], rest].concat();
        self.insert(tree, &Vec::from_iter(fields.into_iter().map(Value::Inline)), info_bits);
    }

    /// Adds a record whose key is above all others of its tree.
    fn insert(&self, tree: &Tree, values: &[Value<'_>], info_bits: u8) {
        let mut key = Vec::new();
        tree.layout.append_key(values.iter().copied(), &mut key);
        self.append(tree, Route::Keys(&OneKey(key)), &[Encoded::new(&tree.layout, values, info_bits)]);
    }

    /// Adds records at the end of the leaf that `route` leads to.
    pub(super) fn append(&self, tree: &Tree, route: Route<'_>, records: &[Encoded]) {
        let edited = tree.edit(self.pages, route, &|leaf, _| {
            leaf.rewrite(|old, rewriter| {
                if old.is_some() {
                    rewriter.keep();
                    return Ok(());
                }
                for Encoded { bytes, origin } in records {
                    rewriter.insert(Record { bytes, origin: *origin });
                }
                Ok(())
            })
        });
        edited.unwrap();
    }
}

pub(super) struct Encoded {
    bytes: Vec<u8>,
    origin: usize,
}

impl Encoded {
    pub(super) fn new(layout: &RecordLayout, values: &[Value<'_>], info_bits: u8) -> Self {
        let mut bytes = Vec::new();
        let origin = layout.encode(values.len(), |position| values[position], info_bits, &mut bytes).unwrap();
        Self { bytes, origin }
    }
}

struct OneKey(Vec<u8>);

impl SortedKeys for OneKey {
    fn count(&self) -> usize {
        1
    }

    fn key(&self, _: usize) -> &[u8] {
        &self.0
    }
}
