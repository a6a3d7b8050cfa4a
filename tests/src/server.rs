//! Real MariaDB servers, each on a data directory and a socket of its own.
//!
//! ```no_run
//! # fn main() -> anyhow::Result<()> {
//! let server = recover_tests::server::Server::temporary()?;
//! assert_eq!(server.connect()?.value("SELECT HEX(WEIGHT_STRING('a'))")?, "0041");
//! # Ok(()) }
//! ```

mod connection;
mod extras;
mod galera;
mod installation;
mod other_releases;
mod process;
mod setup;

pub use connection::{Connection, Row, allow_many_connections, server_error_code};
pub use installation::Installation;
pub use mysql;
pub use process::Server;
pub use setup::Setup;
