//! Page sizes and tablespace flags, and what follows from them.

use crate::{Malformed, ensure};

/// `innodb_page_size`: 4, 8, 16, 32 or 64 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageSize(usize);

impl PageSize {
    pub const ALL: [PageSize; 5] = [Self(16384), Self(4096), Self(8192), Self(32768), Self(65536)];

    pub fn bytes(self) -> usize {
        self.0
    }

    pub fn pages_per_extent(self) -> u32 {
        ((1 << 20) / self.0).max(64) as u32
    }
}

/// An algorithm of `PAGE_COMPRESSED`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Zlib = 1,
    Lz4,
    Lzo,
    Lzma,
    Bzip2,
    Snappy,
}

impl Compression {
    pub fn from_number(number: u64) -> Option<Self> {
        let all = [Self::Zlib, Self::Lz4, Self::Lzo, Self::Lzma, Self::Bzip2, Self::Snappy];
        all.into_iter().find(|algorithm| *algorithm as u64 == number)
    }
}

/// Valid `FSP_SPACE_FLAGS`: how one tablespace stores its pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpaceFlags(u32);

impl SpaceFlags {
    pub fn new(bits: u32) -> Result<Self, Malformed> {
        let flags = Self(bits);
        let valid = if flags.is_full_crc32() {
            (3..=7).contains(&(bits & 15)) && bits >> 5 <= 6
        } else {
            let (frame, size) = (bits >> 1 & 15, bits >> 6 & 15);
            let has_unused_bits = bits & !0x1_07FF != 0;
            let frame_fits =
                frame == 0 || (bits & 0x21 == 0x21 && size < 6 && frame <= if size == 0 { 5 } else { size });
            !has_unused_bits && matches!(size, 0 | 3 | 4 | 6 | 7) && frame_fits
        };
        ensure(valid, "the tablespace flags are invalid")?;
        Ok(flags)
    }

    pub fn is_full_crc32(self) -> bool {
        self.0 & 16 != 0
    }

    pub fn page_size(self) -> PageSize {
        let shift = if self.is_full_crc32() { self.0 & 15 } else { self.0 >> 6 & 15 };
        PageSize(if shift == 0 { 16384 } else { 512 << shift })
    }

    /// `ROW_FORMAT=COMPRESSED`.
    pub fn is_row_compressed(self) -> bool {
        !self.is_full_crc32() && self.0 >> 1 & 15 != 0
    }

    /// The bytes that one page takes in the file.
    pub fn physical_size(self) -> usize {
        if self.is_row_compressed() { 512 << (self.0 >> 1 & 15) } else { self.page_size().bytes() }
    }

    /// `PAGE_COMPRESSED`.
    pub fn is_page_compressed(self) -> bool {
        if self.is_full_crc32() { self.0 >> 5 != 0 } else { self.0 & 1 << 16 != 0 }
    }

    /// The algorithm of a `full_crc32` file. In the older layout each page names its own.
    pub fn compression(self) -> Option<Compression> {
        Compression::from_number(u64::from(self.0 >> 5)).filter(|_| self.is_full_crc32())
    }
}
