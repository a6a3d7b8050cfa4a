//! Tablespace files: finding, reading, staging and publishing pages.
