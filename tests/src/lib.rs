//! The differential harness: real servers crash, and then judge the result.

pub mod files;
pub mod server;
