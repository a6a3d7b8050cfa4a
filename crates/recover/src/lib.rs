//! Offline crash recovery for MariaDB's InnoDB.
