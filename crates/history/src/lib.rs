//! What the log says happened.

pub mod transactions;
