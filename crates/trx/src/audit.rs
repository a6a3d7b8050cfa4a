//! What a check of the directory needs to know of undo logs and index entries.
