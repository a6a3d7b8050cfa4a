//! The boxes that R-trees are made of.

use recover_format::{Malformed, Reader, ensure};

/// Collections may nest, so parsing must stop somewhere.
const DEEPEST_COLLECTION: usize = 64;

/// A minimum bounding rectangle: xmin, xmax, ymin, ymax.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BoundingBox([f64; 4]);

impl BoundingBox {
    pub const SIZE: usize = 32;
    /// The box of a geometry without points.
    pub(super) const EMPTY: Self = Self([f64::MAX, -f64::MAX, f64::MAX, -f64::MAX]);

    /// From the start of an R-tree record's data.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let (numbers, _) = bytes.as_chunks::<8>();
        Self(std::array::from_fn(|index| {
            numbers.get(index).map_or(f64::NAN, |number| f64::from_le_bytes(*number))
        }))
    }

    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        std::array::from_fn(|index| self.0[index / 8].to_le_bytes()[index % 8])
    }

    /// The box around a stored geometry: a 4-byte SRID, then well-known binary.
    pub fn of_geometry(geometry: &[u8]) -> Result<Self, Malformed> {
        let mut bounds = Self::EMPTY;
        if let Some(well_known) = geometry.get(4..).filter(|rest| !rest.is_empty()) {
            bounds.add_geometry(&mut Reader::new(well_known), 0)?;
        }
        Ok(bounds)
    }

    fn add_geometry(&mut self, reader: &mut Reader<'_>, depth: usize) -> Result<(), Malformed> {
        // The server stores little-endian only, whatever this byte says.
        reader.bytes(1)?;
        let count = |reader: &mut Reader<'_>| reader.fixed().map(u32::swap_bytes);
        let line = |bounds: &mut Self, reader: &mut Reader<'_>| {
            (0..count(reader)?).try_for_each(|_| bounds.add_point(reader))
        };
        ensure(depth < DEEPEST_COLLECTION, "a geometry nests too deeply")?;
        match count(reader)? {
            1 => self.add_point(reader),
            2 => line(self, reader),
            3 => (0..count(reader)?).try_for_each(|_| line(self, reader)),
            4..=7 => (0..count(reader)?).try_for_each(|_| self.add_geometry(reader, depth + 1)),
            _ => Err(Malformed("a geometry has an unknown type")),
        }
    }

    fn add_point(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        let mut coordinate = || reader.fixed().map(|bits: u64| f64::from_bits(bits.swap_bytes()));
        let (x, y) = (coordinate()?, coordinate()?);
        *self = self.union(Self([x, x, y, y]));
        Ok(())
    }

    pub(super) fn union(self, Self(other): Self) -> Self {
        let Self([x_min, x_max, y_min, y_max]) = self;
        Self([x_min.min(other[0]), x_max.max(other[1]), y_min.min(other[2]), y_max.max(other[3])])
    }

    pub(super) fn area(self) -> f64 {
        (self.0[1] - self.0[0]) * (self.0[3] - self.0[2])
    }

    /// False only if `inner` reaches outside this box.
    pub fn may_hold(self, Self(inner): Self) -> bool {
        !(inner[0] < self.0[0] || inner[1] > self.0[1] || inner[2] < self.0[2] || inner[3] > self.0[3])
    }
}
