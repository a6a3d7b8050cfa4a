//! Flags and option files, resolved once into settings that nothing edits afterwards.
//!
//! [`Options`] is what the user has said. [`Settings::resolve`] joins it with the server's option files, loads the
//! keys and finds the folders. All later phases see only the [`Settings`], whose [`Request`] says what the result is
//! to hold and whose [`Budget`] divides the memory.

mod binlog;
mod budget;
mod error;
mod locate;
mod option_file;
mod options;
mod packed;
mod request;
mod resolver;
mod settings;

pub use binlog::BinlogSettings;
pub use budget::Budget;
pub use error::{Error, Place};
pub use locate::{canonical, locate_output, lock};
pub use options::{Destination, EncryptionAlgorithm, Options, PreparedPolicy, Secret, Target, parse_size};
pub use request::Request;
pub use settings::{Purpose, Settings};
