//! Reading tablespaces from files, with no data directory around them.

use std::sync::Arc;

use proptest::prelude::*;
use recover_crypto::Mode;
use recover_format::page::{BODY, PageHeader, PageType, SpaceHeader, SpaceLayout};
use recover_format::{PageNumber, SpaceFlags};
use recover_storage::Storage;

use super::{KEY, KEY_ID, SPACE, config, keys};
use crate::codec::Codec;
use crate::encryption::Encryption;
use crate::{DataFiles, Problem, SourceFile, Tablespace};

const PAGE_SIZE: usize = 8192;
const FULL_CRC32_8K_LZ4: u32 = 0x54;

/// A compressed and encrypted file of four pages, each with its number in its body.
fn table_file() -> Vec<u8> {
    let flags = SpaceFlags::new(FULL_CRC32_8K_LZ4).unwrap();
    let encryption = Encryption { key_id: KEY_ID, oldest_version: 1, salt: [9; 16], is_on: true };
    let codec = Codec::new(flags, Some(encryption), &keys(KEY, Some(Mode::Ctr)));
    let mut file = vec![0; 4 * PAGE_SIZE];
    for (page, number) in file.chunks_mut(PAGE_SIZE).zip(0..) {
        let id = SPACE.page(PageNumber(number));
        PageHeader(&mut *page).initialise(id);
        if number == 0 {
            let mut header = SpaceHeader(&mut *page);
            header.set_space(SPACE);
            header.set_size(4);
            header.set_flag_bits(FULL_CRC32_8K_LZ4);
            let settings =
                [b"s\x0e\x0cREt\x01\x10", &encryption.salt[..], &[0, 0, 0, 1], &KEY_ID.to_be_bytes(), &[1]]
                    .concat();
            page[SpaceLayout::new(flags).encryption_offset()..][..settings.len()].copy_from_slice(&settings);
        } else {
            PageHeader(&mut *page).set_page_type(PageType::INDEX);
            page[BODY..BODY + 100].fill(number as u8);
        }
        codec.encode(id, page, None).unwrap();
    }
    file
}

#[test]
fn a_lone_file_is_read_past_a_damaged_page_and_up_to_its_end() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.ibd");
    let mut bytes = table_file();
    bytes[2 * PAGE_SIZE + 50] ^= 1;
    std::fs::write(&path, bytes).unwrap();

    let tablespace = Tablespace::open(&Storage::default(), &path, &keys(KEY, None)).unwrap();
    assert_eq!((tablespace.id(), tablespace.size(), tablespace.page_size().bytes()), (SPACE, 4, PAGE_SIZE));
    let read = |number| {
        let mut page = vec![0; PAGE_SIZE];
        tablespace.read(PageNumber(number), &mut page).map(|()| page[BODY])
    };
    assert_eq!(read(1).unwrap(), 1);
    assert!(matches!(*read(2).unwrap_err().0, Problem::Damaged { page, .. } if page.number.0 == 2));
    assert_eq!(read(3).unwrap(), 3);
    assert!(matches!(*read(4).unwrap_err().0, Problem::Truncated { .. }));

    let keyless = Tablespace::open(&Storage::default(), &path, &Arc::default()).unwrap();
    assert!(matches!(*keyless.read(PageNumber(1), &mut [0; PAGE_SIZE]).unwrap_err().0, Problem::Key { .. }));
}

proptest! {
    #![proptest_config(config(100))]

    /// The model is one array: the whole pages of each file but the last, all of that, and then zeros.
    #[test]
    fn several_files_read_as_one(
        contents in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..100), 0..4),
        first in 0..20_usize,
        count in 1..20_usize,
    ) {
        const SIZE: usize = 16;
        let folder = tempfile::tempdir().unwrap();
        let mut model = Vec::new();
        let mut files = Vec::new();
        for (index, bytes) in contents.iter().enumerate() {
            let path = folder.path().join(format!("ibdata{index}"));
            std::fs::write(&path, bytes).unwrap();
            files.push(SourceFile::new(&Storage::default(), &path).unwrap());
            model.truncate(model.len() / SIZE * SIZE);
            model.extend(bytes);
        }
        model.resize(40 * SIZE, 0);
        let mut read = vec![0xAA; count * SIZE];
        let mut pages: Vec<_> = read.chunks_mut(SIZE).collect();
        DataFiles(files).read(PageNumber(first as u32), SIZE, &mut pages).unwrap();
        prop_assert_eq!(&read[..], &model[first * SIZE..][..count * SIZE]);
    }
}
