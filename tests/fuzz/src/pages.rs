//! Stored pages: checksums, page compression and encryption.

use std::sync::Arc;

use recover_crypto::Mode;
use recover_format::SpaceFlags;
use recover_format::checksum::{end_with_crc, seal};
use recover_format::page::{BODY, PageHeader, SpaceHeader, TRAILER};
use recover_tablespace::{Codec, HEADERS_SIZE, Origin, Tablespace, is_first_page};

use crate::input::{Folder, parts, resized};

/// In `full_crc32`, this bit of the page type says that the others give the compressed size.
const COMPRESSED_MARKER: u16 = 1 << 15;
const COMPRESSED_SIZE_UNIT: usize = 256;

/// The parts are the cipher's mode (`cbc`, `ctr`, or else unknown), page 0 of a tablespace, and another page.
pub fn pages(input: &[u8]) -> bool {
    let [mode, first_page, page] = parts(input);
    let mode = match mode {
        b"cbc" => Some(Mode::Cbc),
        b"ctr" => Some(Mode::Ctr),
        _ => None,
    };
    let headers = resized(first_page, HEADERS_SIZE);
    is_first_page(&headers);
    let Ok(flags) = SpaceHeader(&headers[..]).flags() else { return false };
    let folder = Folder::new();
    let keys = Arc::new(folder.keys(mode));
    let space = SpaceHeader(&headers[..]).space();
    let tablespace = Tablespace::new(space, &folder.path, Vec::new(), flags.page_size(), &keys);
    let Ok(_) = tablespace.learn_first_page(&resized(first_page, flags.physical_size())) else {
        return false;
    };
    let codec = tablespace.codec().expect("it has learned its first page");

    let mut page = resized(page, flags.physical_size());
    let id = space.page(PageHeader(&page[..]).number());
    let _ = tablespace.examine(id.number, &mut page.clone(), || Origin::Server);
    let stored = page.clone();
    if codec.decode(id, &mut page, Origin::Server).is_err() {
        page = stored;
        mend_checksum(&mut page, flags, &codec);
        if codec.decode(id, &mut page, Origin::Server).is_err() {
            return false;
        }
    }

    let mut again = page.clone();
    if codec.encode(id, &mut again, None).is_err() || codec.decode(id, &mut again, Origin::Ours).is_err() {
        return false;
    }
    let body = BODY..page.len() - TRAILER;
    assert!(page[body.clone()] == again[body], "a page is changed by being written and read");
    true
}

fn mend_checksum(page: &mut [u8], flags: SpaceFlags, codec: &Codec) {
    let page_type = PageHeader(&*page).page_type().0;
    if flags.is_full_crc32() && flags.is_page_compressed() && page_type & COMPRESSED_MARKER != 0 {
        let size = usize::from(page_type & !COMPRESSED_MARKER) * COMPRESSED_SIZE_UNIT;
        if (1..page.len()).contains(&size) {
            end_with_crc(&mut page[..size]);
        }
    } else if flags.is_full_crc32() && codec.is_encrypted(page) {
        end_with_crc(page);
    } else {
        seal(page, flags);
    }
}
