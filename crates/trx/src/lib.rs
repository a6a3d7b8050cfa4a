//! Rollback segments, undo records and set-wise rollback.
