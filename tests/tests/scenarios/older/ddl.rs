//! DDL that is not atomic.
