//! The boxes that R-trees are made of.

use recover_format::{Malformed, Reader};

/// The types of well-known binary.
const POINT: u32 = 1;
const LINE: u32 = 2;
const POLYGON: u32 = 3;
const MULTI_POINT: u32 = 4;
const MULTI_LINE: u32 = 5;
const MULTI_POLYGON: u32 = 6;
const COLLECTION: u32 = 7;

/// The number of the spatial reference system, with which a stored geometry starts.
const SRID_SIZE: usize = 4;

/// A minimum bounding rectangle: xmin, xmax, ymin, ymax.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BoundingBox([f64; 4]);

impl BoundingBox {
    /// The bytes that it takes in a record: four little-endian doubles.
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

    /// As an R-tree record stores it.
    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        std::array::from_fn(|index| self.0[index / 8].to_le_bytes()[index % 8])
    }

    /// The box under which InnoDB indexes a stored geometry: a 4-byte SRID, then well-known binary.
    ///
    /// That is not always the box around all points. InnoDB gives up at the first thing that it cannot
    /// read, even a collection inside a collection, and uses the box of what came before.
    pub fn of_geometry(geometry: &[u8]) -> Self {
        let mut bounds = Self::EMPTY;
        let _ = bounds.add_geometry(&mut Reader::new(geometry.get(SRID_SIZE..).unwrap_or_default()));
        bounds
    }

    fn add_geometry(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        let kind = read_type(reader)?;
        if kind != COLLECTION {
            return self.add_shape(kind, reader);
        }
        for _ in 0..read_count(reader)? {
            self.add_shape(read_type(reader)?, reader)?;
        }
        Ok(())
    }

    fn add_shape(&mut self, kind: u32, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        let (part, parts_have_types) = match kind {
            POINT => return self.add_point(reader),
            LINE => (POINT, false),
            POLYGON => (LINE, false),
            MULTI_POINT => (POINT, true),
            MULTI_LINE => (LINE, true),
            MULTI_POLYGON => (POLYGON, true),
            _ => return Err(Malformed("InnoDB reads no geometry of this type here")),
        };
        for _ in 0..read_count(reader)? {
            if parts_have_types {
                read_type(reader)?;
            }
            self.add_shape(part, reader)?;
        }
        Ok(())
    }

    fn add_point(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        for [low, high] in self.0.as_chunks_mut().0 {
            let coordinate = f64::from_bits(reader.fixed::<u64>()?.swap_bytes());
            // Unlike `min` and `max`, this keeps the first of 0.0 and -0.0, as the stored box does.
            if coordinate < *low {
                *low = coordinate;
            }
            if coordinate > *high {
                *high = coordinate;
            }
        }
        Ok(())
    }

    pub(super) fn union(self, Self(other): Self) -> Self {
        let Self([x_min, x_max, y_min, y_max]) = self;
        Self([x_min.min(other[0]), x_max.max(other[1]), y_min.min(other[2]), y_max.max(other[3])])
    }

    pub(super) fn area(self) -> f64 {
        let Self([x_min, x_max, y_min, y_max]) = self;
        (x_max - x_min) * (y_max - y_min)
    }

    /// False only if `inner` reaches outside this box.
    pub fn may_hold(self, Self(inner): Self) -> bool {
        let Self([x_min, x_max, y_min, y_max]) = self;
        !(inner[0] < x_min || inner[1] > x_max || inner[2] < y_min || inner[3] > y_max)
    }
}

/// Skips the byte before the type, too: the server stores little-endian only, whatever that says.
fn read_type(reader: &mut Reader<'_>) -> Result<u32, Malformed> {
    reader.bytes(1)?;
    read_count(reader)
}

fn read_count(reader: &mut Reader<'_>) -> Result<u32, Malformed> {
    reader.fixed().map(u32::swap_bytes)
}
