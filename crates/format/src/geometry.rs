//! Page sizes and tablespace flags, and what follows from them.

use crate::{Malformed, ensure};

/// `innodb_page_size`: 4, 8, 16, 32 or 64 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageSize(usize);

impl PageSize {
    /// Every size, the default first.
    pub const ALL: [PageSize; 5] = [Self(16384), Self(4096), Self(8192), Self(32768), Self(65536)];

    /// The size of a page in memory. A compressed one takes less in its file.
    pub fn bytes(self) -> usize {
        self.0
    }

    /// An extent, the unit of allocation, is 1 MiB of pages, but at least 64 (`FSP_EXTENT_SIZE`).
    pub fn pages_per_extent(self) -> u32 {
        ((1 << 20) / self.0).max(64) as u32
    }
}

/// An algorithm of `PAGE_COMPRESSED`, with the number by which files name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// A zlib stream. The only one that needs no plugin in the server.
    Zlib = 1,
    /// One LZ4 block.
    Lz4,
    /// One LZO1X block.
    Lzo,
    /// An xz stream.
    Lzma,
    /// A bzip2 stream.
    Bzip2,
    /// One Snappy block.
    Snappy,
}

impl Compression {
    /// `None` for 0, which means no compression, and for numbers that no server uses.
    pub fn from_number(number: u64) -> Option<Self> {
        let all = [Self::Zlib, Self::Lz4, Self::Lzo, Self::Lzma, Self::Bzip2, Self::Snappy];
        all.into_iter().find(|algorithm| *algorithm as u64 == number)
    }
}

/// Valid `FSP_SPACE_FLAGS`: how one tablespace stores its pages. Bit 4 tells two layouts apart.
///
/// | Bits | `full_crc32` layout                  | Bits | Older layout                              |
/// |------|--------------------------------------|------|-------------------------------------------|
/// | 0-3  | page size, as a shift                | 0    | DYNAMIC or COMPRESSED                     |
/// | 4    | always set                           | 1-4  | `KEY_BLOCK_SIZE` as a shift, or 0         |
/// | 5-7  | [`Compression`], or 0                | 5    | BLOBs leave no prefix in their record     |
/// |      |                                      | 6-9  | page size as a shift, or 0 for 16 KiB     |
/// |      |                                      | 10   | ignored                                   |
/// |      |                                      | 16   | `PAGE_COMPRESSED`                         |
///
/// A shift of `n` stands for `512 << n` bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpaceFlags(u32);

const SHIFT_MASK: u32 = 0xF;
const SIZE_AT_SHIFT_0: usize = 512;
const DEFAULT_SHIFT: u32 = 5;

const FULL_CRC32: u32 = 1 << 4;
const ALGORITHM_BIT: u32 = 5;

const NEWER_ROW_FORMAT: u32 = 1;
const FRAME_SHIFT_BIT: u32 = 1;
const NO_BLOB_PREFIX: u32 = 1 << 5;
const PAGE_SHIFT_BIT: u32 = 6;
const PAGE_COMPRESSED: u32 = 1 << 16;
const OLDER_BITS: u32 = 0x7FF | PAGE_COMPRESSED;

impl SpaceFlags {
    /// Fails for bits that no server writes.
    pub fn new(bits: u32) -> Result<Self, Malformed> {
        let flags = Self(bits);
        let page_shift = flags.page_shift();
        let is_valid = if flags.is_full_crc32() {
            (3..=7).contains(&page_shift) && bits >> ALGORITHM_BIT <= Compression::Snappy as u32
        } else {
            let frame_shift = flags.frame_shift();
            let compressible = NEWER_ROW_FORMAT | NO_BLOB_PREFIX;
            let largest_frame = if page_shift == 0 { DEFAULT_SHIFT } else { page_shift };
            let frame_fits = frame_shift == 0
                || (bits & compressible == compressible
                    && page_shift <= DEFAULT_SHIFT
                    && frame_shift <= largest_frame);
            bits & !OLDER_BITS == 0 && matches!(page_shift, 0 | 3 | 4 | 6 | 7) && frame_fits
        };
        ensure(is_valid, "the tablespace flags are invalid")?;
        Ok(flags)
    }

    fn page_shift(self) -> u32 {
        if self.is_full_crc32() { self.0 & SHIFT_MASK } else { self.0 >> PAGE_SHIFT_BIT & SHIFT_MASK }
    }

    fn frame_shift(self) -> u32 {
        self.0 >> FRAME_SHIFT_BIT & SHIFT_MASK
    }

    /// Whether a page ends with one checksum of all its bytes, as is the default since 10.5.
    pub fn is_full_crc32(self) -> bool {
        self.0 & FULL_CRC32 != 0
    }

    /// The same in all tablespaces of a server.
    pub fn page_size(self) -> PageSize {
        let shift = self.page_shift();
        PageSize(SIZE_AT_SHIFT_0 << if shift == 0 { DEFAULT_SHIFT } else { shift })
    }

    /// `ROW_FORMAT=COMPRESSED`: pages are smaller in the file, and index pages have a layout of their own.
    pub fn is_row_compressed(self) -> bool {
        !self.is_full_crc32() && self.frame_shift() != 0
    }

    /// The bytes that one page takes in the file.
    pub fn physical_size(self) -> usize {
        if self.is_row_compressed() {
            SIZE_AT_SHIFT_0 << self.frame_shift()
        } else {
            self.page_size().bytes()
        }
    }

    /// `PAGE_COMPRESSED`: each page keeps its place in the file, but fills only the start of it.
    pub fn is_page_compressed(self) -> bool {
        if self.is_full_crc32() { self.0 >> ALGORITHM_BIT != 0 } else { self.0 & PAGE_COMPRESSED != 0 }
    }

    /// The algorithm of a `full_crc32` file. In the older layout each page names its own.
    pub fn compression(self) -> Option<Compression> {
        if self.is_full_crc32() { Compression::from_number(u64::from(self.0 >> ALGORITHM_BIT)) } else { None }
    }
}
