//! Character widths and ordering by MariaDB collation id.
