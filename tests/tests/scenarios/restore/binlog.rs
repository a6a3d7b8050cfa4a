//! The binary log's position after a restore.
