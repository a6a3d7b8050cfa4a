//! Where a log truly ends.
//!
//! Reading stops at the first mini-transaction that is not valid. That can be too early, at [`damage`], or too
//! late, in what the server's buffer left in the last block ([`tail`]) or what [`resizing`] left in the ring.
//! A log of [`blocks`] can only stop too early.

mod blocks;
mod damage;
pub(crate) mod resizing;
pub(crate) mod tail;

pub use damage::{check_end, is_self_checking_data};
pub use tail::{Ending, find_ending};
