//! An `.ibd` file that a real server wrote, read without any other file.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use recover_format::page::{IndexPage, RecordFormat};
use recover_format::{PageNumber, SpaceId};
use recover_tablespace::Tablespace;

use crate::{Coverage, FieldType, PageSource, Record, RecordLayout, Row, Tree, TreeKind, Value, read_blob};

const PAGE_SIZE: usize = 16384;
const NOTE: usize = 5;

/// `orders (id INT PRIMARY KEY, customer INT NOT NULL, placed DATE NOT NULL, note TEXT)`, after redo.
fn unpack_orders(folder: &Path) -> PathBuf {
    let fixture = File::open(concat!(env!("CARGO_MANIFEST_DIR"), "/../../fixtures/shop.tar.gz")).unwrap();
    let mut archive = tar::Archive::new(flate2::read::GzDecoder::new(fixture));
    let mut entries = archive.entries().unwrap().map(Result::unwrap);
    let mut entry = entries.find(|entry| entry.path().unwrap().ends_with("redone/shop/orders.ibd")).unwrap();
    let path = folder.join("orders.ibd");
    entry.unpack(&path).unwrap();
    path
}

fn open(path: &Path) -> Tablespace {
    Tablespace::open(&Default::default(), path, &Default::default()).unwrap()
}

fn clustered_index(file: &Tablespace) -> Tree {
    let root = file.id().page(PageNumber(3));
    let fields = vec![
        FieldType::fixed(4),
        FieldType::TRX_ID,
        FieldType::ROLL_POINTER,
        FieldType::fixed(4),
        FieldType::fixed(3),
        FieldType { is_nullable: true, is_long: true, ..FieldType::fixed(0) },
    ];
    let id = IndexPage(&file.page(root).unwrap()[..]).index_id();
    Tree { id, root, kind: TreeKind::Clustered, layout: RecordLayout::new(RecordFormat::Compact, fields, 1) }
}

fn id_of(record: Record<'_>) -> u64 {
    Value::Inline(&record.data()[..4]).integer() ^ 1 << 31
}

fn all_ids() -> impl Iterator<Item = u64> {
    (1..=5000).chain(6001..=6250)
}

#[test]
fn its_rows_and_blobs_are_read() {
    let folder = tempfile::tempdir().unwrap();
    let file = open(&unpack_orders(folder.path()));
    let tree = clustered_index(&file);
    let mut ids = Vec::new();
    let mut blobs = Vec::new();
    let mut row = Row::default();
    let scanned = tree.scan(&file, &[], |record| {
        ids.push(id_of(record));
        row.load(&tree.layout, record)?;
        if let Value::External(_) = row.get(NOTE) {
            let mut note = Vec::new();
            let collect = |part: &[u8]| {
                note.extend_from_slice(part);
                true
            };
            assert!(read_blob(&file, file.id(), row.get(NOTE), collect).unwrap());
            blobs.push(note);
        }
        Ok(())
    });
    scanned.unwrap();
    assert_eq!(ids, Vec::from_iter(all_ids()));
    assert!(blobs == vec!["Handle with care. ".repeat(2000).into_bytes(); 10]);
    assert!(file.page(SpaceId::SYSTEM.page(tree.root.number)).is_err());
}

#[test]
fn a_torn_leaf_costs_only_its_own_rows() {
    let folder = tempfile::tempdir().unwrap();
    let path = unpack_orders(folder.path());
    let file = open(&path);
    let tree = clustered_index(&file);
    let root = tree.node(&file, tree.root.number, Some(1)).unwrap();
    let leaf = tree.node(&file, root.child(root.len() / 2), Some(0)).unwrap();
    let lost: Vec<_> = leaf.records().map(id_of).collect();
    let mut bytes = fs::read(&path).unwrap();
    bytes[leaf.id.number.0 as usize * PAGE_SIZE..][PAGE_SIZE / 2..PAGE_SIZE].fill(0);
    fs::write(&path, bytes).unwrap();

    let file = open(&path);
    let message = tree.scan(&file, &[], |_| Ok(())).unwrap_err().to_string();
    assert!(message.contains(&format!("orders.ibd, {}", leaf.id)), "{message}");
    let mut bad_pages = Vec::new();
    let mut ids = Vec::new();
    let coverage = tree.scan_past_damage(
        &file,
        |bad| {
            bad_pages.push((bad.id, bad.level, bad.error.to_string()));
            Ok(())
        },
        |record| {
            ids.push(id_of(record));
            Ok(())
        },
    );
    assert_eq!(coverage.unwrap(), Coverage::Partial);
    assert_eq!(bad_pages, [(leaf.id, Some(0), message)]);
    assert_eq!(ids, Vec::from_iter(all_ids().filter(|id| !lost.contains(id))));
}
