//! The page cache: plain pages within a memory budget.
//!
//! [`BufferPool::get`] shares a page, and pins it for as long as the [`Arc`](std::sync::Arc) lives. To
//! change a page, [`BufferPool::take`] it and [`BufferPool::put`] it back. There are no latches: the
//! callers divide the pages among threads, so that nobody reads a page while another changes it.
//! Changed pages that do not fit are staged, and read back from there.

mod page;
mod pool;
mod shard;
#[cfg(test)]
mod tests;

pub use page::Page;
pub use pool::{BufferPool, Taken};
