//! Reads the InnoDB redo log as borrowed records and writes a clean one.
