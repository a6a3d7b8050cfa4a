//! The SYS_* tables as table and index definitions.
