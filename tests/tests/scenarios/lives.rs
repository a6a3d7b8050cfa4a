//! A few random lives of a server.
