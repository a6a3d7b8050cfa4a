//! Key files, and the ciphers that the log and the pages share.
//!
//! [`Keys`] come from a file like that of the `file_key_management` plugin. The log and each tablespace derive a [`Cipher`]
//! from one of them. No key is ever part of an error or of a debug form. A [`Scrambler`] keeps what
//! they protect from lying in temporary files as plain text.

mod cipher;
mod key_file;
mod keys;
mod mode;
mod name;
mod scrambler;
mod short;

pub use cipher::Cipher;
pub use key_file::KeyFileError;
pub use keys::{KeyProblem, Keys};
pub use mode::Mode;
pub use name::KeyName;
pub use scrambler::Scrambler;
