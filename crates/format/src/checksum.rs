//! CRC-32C, and the checksums that pages carry. [`PageHeader`] shows where they lie.

use std::ops::Range;

use crate::SpaceFlags;
use crate::page::{BODY, PageHeader, TRAILER};
use crate::stored::{field, set_field};

/// The older layout has a checksum here, and another at the start of the trailer.
const HEADER_SUM: usize = 0;
/// What its checksums cover of the header: from the page number to the type.
const SUMMED_HEADER: Range<usize> = 4..26;
const LSN_HIGH_HALF: usize = 16;

/// "No checksum", which `innodb_checksum_algorithm=none` wrote.
pub const NO_CHECKSUM: u32 = 0xDEAD_BEEF;

/// CRC-32C. The processor's instructions are chosen at run time.
#[inline(always)]
pub fn crc(bytes: &[u8]) -> u32 {
    // The folding algorithm has a set-up cost that most mini-transactions are too short to repay.
    if bytes.len() >= 512 { crc_fast::crc32_iscsi(bytes) } else { crc_append(0, bytes) }
}

/// Continues `crc` over a few more bytes.
#[inline(always)]
pub fn crc_append(crc: u32, bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("sse4.2") {
        #[allow(unsafe_code)]
        // SAFETY: the function's only requirement is SSE4.2, which was detected just above.
        return unsafe { crc_append_sse42(crc, bytes) };
    }
    crc32c::crc32c_append(crc, bytes)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn crc_append_sse42(crc: u32, bytes: &[u8]) -> u32 {
    use std::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u32, _mm_crc32_u64};
    let (words, rest) = bytes.as_chunks::<8>();
    let wide = words.iter().fold(u64::from(!crc), |crc, word| _mm_crc32_u64(crc, u64::from_le_bytes(*word)));
    let (halves, rest) = rest.as_chunks::<4>();
    let crc = halves.iter().fold(wide as u32, |crc, half| _mm_crc32_u32(crc, u32::from_le_bytes(*half)));
    !rest.iter().fold(crc, |crc, byte| _mm_crc32_u8(crc, *byte))
}

/// Whether all bytes are 0, as in a page that has never been written.
pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(256).all(|chunk| chunk.iter().fold(0, |any, byte| any | byte) == 0)
}

/// What the checksum of a `ROW_FORMAT=COMPRESSED` page covers: its number and links, its type, and all
/// from the tablespace id on.
fn summed_parts(frame: &[u8]) -> [&[u8]; 3] {
    [&frame[4..16], &frame[24..26], &frame[34..]]
}

/// What lies between header and trailer.
fn body(page: &[u8]) -> &[u8] {
    &page[BODY..page.len() - TRAILER]
}

/// The sum of the layouts before `full_crc32`. `page` has its physical size.
pub fn older_crc(page: &[u8], flags: SpaceFlags) -> u32 {
    if flags.is_row_compressed() {
        let [links, page_type, rest] = summed_parts(page);
        crc(links) ^ crc(page_type) ^ crc(rest)
    } else {
        crc(&page[SUMMED_HEADER]) ^ crc(body(page))
    }
}

/// Whether the last four bytes are the CRC of all before them.
pub fn ends_with_crc(bytes: &[u8]) -> bool {
    bytes.split_last_chunk().is_some_and(|(body, sum)| crc(body) == u32::from_be_bytes(*sum))
}

/// Stores in the last four bytes the CRC of all before them.
pub fn end_with_crc(bytes: &mut [u8]) {
    if let Some((body, sum)) = bytes.split_last_chunk_mut() {
        *sum = crc(body).to_be_bytes();
    }
}

/// Copies the low half of the page's LSN into its trailer.
fn write_trailer_lsn(page: &mut [u8], flags: SpaceFlags) {
    if let Some(offset) = trailer_lsn_offset(page, flags) {
        set_field(page, offset, PageHeader(&*page).lsn().0 as u32);
    }
}

/// Whether the trailer repeats the page's LSN.
pub fn has_trailer_lsn(page: &[u8], flags: SpaceFlags) -> bool {
    trailer_lsn_offset(page, flags)
        .is_none_or(|offset| field::<u32>(page, offset) == PageHeader(page).lsn().0 as u32)
}

fn trailer_lsn_offset(page: &[u8], flags: SpaceFlags) -> Option<usize> {
    if flags.is_row_compressed() {
        return None;
    }
    let trailer = page.len() - TRAILER;
    Some(if flags.is_full_crc32() { trailer } else { trailer + size_of::<u32>() })
}

/// Gives a plain page of its physical size the trailer and the checksums that the server would write.
pub fn seal(page: &mut [u8], flags: SpaceFlags) {
    write_trailer_lsn(page, flags);
    if flags.is_full_crc32() {
        return end_with_crc(page);
    }
    let sum = older_crc(page, flags);
    set_field(page, HEADER_SUM, sum);
    if !flags.is_row_compressed() {
        set_field(page, page.len() - TRAILER, sum);
    }
}

/// Whether a plain page of its physical size has a checksum that the server accepts.
pub fn is_intact(page: &[u8], flags: SpaceFlags) -> bool {
    if !has_trailer_lsn(page, flags) {
        return false;
    }
    if flags.is_full_crc32() {
        return ends_with_crc(page);
    }
    let first: u32 = field(page, HEADER_SUM);
    if flags.is_row_compressed() {
        return first == older_crc(page, flags) || first == NO_CHECKSUM || first == adler(page);
    }
    let second: u32 = field(page, page.len() - TRAILER);
    if first == second && first == older_crc(page, flags) {
        return true;
    }
    // The oldest files have the high half of the LSN in the trailer, and 0 in the header.
    let second_fits = second == NO_CHECKSUM
        || second == field(page, LSN_HIGH_HALF)
        || second == fold(&page[..SUMMED_HEADER.end]);
    second_fits
        && (first == NO_CHECKSUM
            || first == 0
            || first == fold(&page[SUMMED_HEADER]).wrapping_add(fold(body(page))))
}

/// The hash behind `innodb_checksum_algorithm=innodb`.
fn fold(bytes: &[u8]) -> u32 {
    bytes.iter().map(|byte| u32::from(*byte)).fold(0, |sum: u32, byte| {
        (((sum ^ byte ^ 1_653_893_711) << 8).wrapping_add(sum) ^ 1_463_735_687).wrapping_add(byte)
    })
}

/// Adler-32 of a compressed frame, started from 0 rather than the usual 1.
fn adler(page: &[u8]) -> u32 {
    const MODULUS: u32 = 65_521;
    let (mut low, mut high) = (0, 0);
    for byte in summed_parts(page).into_iter().flatten() {
        low = (low + u32::from(*byte)) % MODULUS;
        high = (high + low) % MODULUS;
    }
    high << 16 | low
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_path_gives_the_standard_crc() {
        assert_eq!(crc(b"123456789"), 0xE306_9283);
        let bytes: Vec<u8> = (0..1500u32).map(|index| (index * 7) as u8).collect();
        for length in 0..bytes.len() {
            assert_eq!(crc(&bytes[..length]), crc32c::crc32c(&bytes[..length]));
        }
    }

    #[test]
    fn a_sealed_page_is_intact_until_a_bit_flips() {
        for flags in [0x15, 0x21, 0x27].map(|bits| SpaceFlags::new(bits).unwrap()) {
            let mut page = vec![7; flags.physical_size()];
            seal(&mut page, flags);
            assert!(is_intact(&page, flags));
            page[100] ^= 1;
            assert!(!is_intact(&page, flags));
        }
    }
}
