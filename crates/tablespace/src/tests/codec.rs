//! Encoding against decoding, in every layout, with every algorithm and mode.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use recover_crypto::{KeyName, KeyProblem, Keys, Mode};
use recover_format::page::{BODY, PageHeader, PageType, TRAILER};
use recover_format::{Lsn, PageId, PageNumber, SpaceFlags};

use super::{KEY, KEY_ID, SPACE, config, keys};
use crate::codec::{Codec, Fault, Origin};
use crate::compression::{is_compressed, stored_size};
use crate::encryption::Encryption;

const FULL_CRC32_4K: u32 = 0x13;
const FULL_CRC32_16K: u32 = 0x15;
const OLDER_16K: u32 = 0x21;
const OLDER_4K: u32 = 0xE1;
const ROW_COMPRESSED_1K: u32 = 0x23;
const OLDER_PAGE_COMPRESSED: u32 = 0x1_0000;

/// Without compression, and with each of the six algorithms.
fn full_crc32_layouts() -> Vec<u32> {
    (0..=6).map(|algorithm| FULL_CRC32_4K | algorithm << 5).chain([FULL_CRC32_16K]).collect()
}

fn all_layouts() -> Vec<u32> {
    let older = [OLDER_16K, OLDER_4K, ROW_COMPRESSED_1K, OLDER_4K | OLDER_PAGE_COMPRESSED];
    full_crc32_layouts().into_iter().chain(older).collect()
}

/// A plain page, whose body is noise up to some point and zeros from there on.
#[derive(Clone, Debug)]
struct Case {
    flags: SpaceFlags,
    id: PageId,
    lsn: Lsn,
    page_type: PageType,
    noise: Vec<u8>,
}

fn case(layouts: Vec<u32>) -> impl Strategy<Value = Case> {
    let page_type = select(vec![PageType::INDEX, PageType::UNDO, PageType::BLOB]);
    let noise = prop::collection::vec(any::<u8>(), 32..5000);
    (select(layouts), 1..u32::MAX, 1..u64::MAX, page_type, noise).prop_map(
        |(bits, number, lsn, page_type, noise)| {
            let flags = SpaceFlags::new(bits).unwrap();
            Case { flags, id: SPACE.page(PageNumber(number)), lsn: Lsn(lsn), page_type, noise }
        },
    )
}

fn mode() -> impl Strategy<Value = Mode> {
    select(vec![Mode::Cbc, Mode::Ctr])
}

impl Case {
    fn plain(&self) -> Vec<u8> {
        let mut page = vec![0; self.flags.physical_size()];
        let mut header = PageHeader(&mut page[..]);
        header.initialise(self.id);
        header.set_lsn(self.lsn);
        header.set_page_type(self.page_type);
        let length = self.noise.len().min(page.len() - BODY - TRAILER);
        page[BODY..BODY + length].copy_from_slice(&self.noise[..length]);
        page
    }

    fn encrypting(&self, keys: &Arc<Keys>) -> Codec {
        Codec::new(
            self.flags,
            Some(Encryption { key_id: KEY_ID, oldest_version: 1, salt: [9; 16], is_on: true }),
            keys,
        )
    }

    fn codec(&self, encryption: Option<Mode>) -> Codec {
        match encryption {
            Some(mode) => self.encrypting(&keys(KEY, Some(mode))),
            None => Codec::new(self.flags, None, &Arc::default()),
        }
    }

    fn stored(&self, codec: &Codec) -> Vec<u8> {
        let mut page = self.plain();
        codec.encode(self.id, &mut page, None).unwrap();
        page
    }
}

/// All but the checksums and the key version.
fn content(page: &[u8]) -> Vec<u8> {
    [&page[4..26], &page[34..page.len() - TRAILER]].concat()
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn decoding_gives_back_what_was_encoded(case in case(all_layouts()), encryption in prop::option::of(mode())) {
        let codec = case.codec(encryption);
        let mut page = case.stored(&codec);
        prop_assert_eq!(codec.is_encrypted(&page), encryption.is_some());
        if encryption.is_some() {
            prop_assert!(!page.windows(16).any(|window| window == &case.noise[..16]));
        }
        if case.flags.is_page_compressed() && case.noise.len() < 2000 {
            prop_assert!(is_compressed(&page, case.flags));
        }
        codec.decode(case.id, &mut page, Origin::Ours).unwrap();
        prop_assert_eq!(content(&page), content(&case.plain()));
    }

    #[test]
    fn a_page_is_refused_in_another_place(case in case(all_layouts()), encryption in prop::option::of(mode())) {
        let codec = case.codec(encryption);
        let next = SPACE.page(PageNumber(case.id.number.0 + 1));
        let decoded = codec.decode(next, &mut case.stored(&codec), Origin::Ours);
        prop_assert!(matches!(decoded, Err(Fault::Malformed(_))), "{decoded:?}");
    }

    #[test]
    fn any_flipped_bit_of_a_full_crc32_page_is_damage(
        case in case(full_crc32_layouts()),
        encryption in prop::option::of(mode()),
        byte: Index,
        bit in 0..8_u8,
    ) {
        let codec = case.codec(encryption);
        let mut page = case.stored(&codec);
        let offset = byte.index(stored_size(&page, case.flags).unwrap());
        page[offset] ^= 1_u8 << bit;
        let decoded = codec.decode(case.id, &mut page, Origin::Ours);
        prop_assert!(matches!(decoded, Err(Fault::Malformed(_))), "{decoded:?}");
    }

    #[test]
    fn a_wrong_key_is_not_taken_for_damage(case in case(all_layouts()), mode in mode()) {
        let mut page = case.stored(&case.codec(Some(mode)));
        let wrong = case.encrypting(&keys(&KEY.replace('0', "f"), Some(mode)));
        let decoded = wrong.decode(case.id, &mut page, Origin::Server);
        prop_assert!(matches!(decoded, Err(Fault::Key(KeyProblem::Wrong(KeyName { id: KEY_ID, .. })))), "{decoded:?}");
    }

    #[test]
    fn only_the_servers_pages_confirm_a_key_and_its_mode(case in case(all_layouts()), mode in mode()) {
        let stored = case.stored(&case.codec(Some(mode)));
        let keys = keys(KEY, None);
        let codec = case.encrypting(&keys);
        codec.decode(case.id, &mut stored.clone(), Origin::Ours).unwrap();
        prop_assert!(keys.mode().is_none() && !keys.is_confirmed(KeyName::first(KEY_ID)));
        codec.decode(case.id, &mut stored.clone(), Origin::Server).unwrap();
        prop_assert!(keys.mode() == Some(mode) && keys.is_confirmed(KeyName::first(KEY_ID)));
    }
}
