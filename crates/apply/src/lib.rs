//! Applies redo records to pages in parallel batches.
