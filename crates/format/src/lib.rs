//! InnoDB id types, integer codes, checksums and page views.
