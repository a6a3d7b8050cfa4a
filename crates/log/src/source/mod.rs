//! The containers that a log is stored in, behind one interface.
//!
//! A [`Source`] alone knows in which file and at which offset an LSN lies. With the bytes it hands out their
//! [`Framing`], which says how to cut them into mini-transactions and which LSN each byte has.

pub(crate) mod archive;
pub(crate) mod blocks;
mod framing;
mod header;
mod interface;
mod joined;
pub(crate) mod ring;

pub(crate) use framing::{Framing, MAXIMUM_SIZE, Spacing};
pub use header::{CheckpointBlock, Header};
pub(crate) use header::{FIRST_LSN, PAYLOAD_START};
pub(crate) use interface::{Bytes, Fetch, Source};
