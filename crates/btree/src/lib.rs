//! InnoDB records, trees, BLOBs and page allocation.
