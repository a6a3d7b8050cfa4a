//! What is sorted, and its stored form.

/// A key, and what travels with it. Keys and payloads are shorter than 2 GiB.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    /// What it is ordered by.
    pub key: &'a [u8],
    /// Of the items with one key only one comes out: a preferred one, if there is any.
    pub is_preferred: bool,
    /// Any bytes. An item with none and a key of up to 16 bytes takes the least memory.
    pub payload: &'a [u8],
}

/// The form that arenas and spill files share starts with a little-endian number:
///
/// ```text
/// bit 63              33 32          31          0
///     │ payload length  │ preferred │ key length │  then the key, then the payload
/// ```
const HEADER_SIZE: usize = size_of::<u64>();
const PREFERRED_SHIFT: u32 = 32;
const PAYLOAD_LENGTH_SHIFT: u32 = 33;

impl<'a> Item<'a> {
    /// A key alone.
    pub fn key(key: &'a [u8]) -> Self {
        Self { key, is_preferred: false, payload: &[] }
    }

    pub(crate) fn stored_size(self) -> usize {
        HEADER_SIZE + self.key.len() + self.payload.len()
    }

    pub(crate) fn write(self, out: &mut Vec<u8>) {
        let header = (self.payload.len() as u64) << PAYLOAD_LENGTH_SHIFT
            | u64::from(self.is_preferred) << PREFERRED_SHIFT
            | self.key.len() as u64;
        out.extend_from_slice(&header.to_le_bytes());
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.payload);
    }

    /// The item at the start of `bytes`, if all of it is there.
    pub(crate) fn read(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk()?;
        let header = u64::from_le_bytes(*header);
        let key_length = header as u32 as usize;
        let payload_length = (header >> PAYLOAD_LENGTH_SHIFT) as usize;
        let (key, payload) = rest.get(..key_length + payload_length)?.split_at(key_length);
        Some(Self { key, is_preferred: header >> PREFERRED_SHIFT & 1 == 1, payload })
    }
}
