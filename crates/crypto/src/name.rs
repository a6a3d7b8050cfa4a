//! Which key is meant.

use std::fmt;

/// One version of one key. A tablespace names the id, and each of its pages the version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyName {
    /// `ENCRYPTION_KEY_ID`.
    pub id: u32,
    /// It rises each time the key is rotated.
    pub version: u32,
}

impl KeyName {
    /// The only one under `file_key_management`.
    pub const FIRST_VERSION: u32 = 1;

    /// The key `id` before any rotation.
    pub fn first(id: u32) -> Self {
        Self { id, version: Self::FIRST_VERSION }
    }

    /// What to do if the key file lacks it.
    pub(crate) fn remedy(self) -> &'static str {
        if self.version == Self::FIRST_VERSION {
            "Name the key file that the server used"
        } else {
            "Export every version of the key from the server's key store, each as a line ID;VERSION;HEX"
        }
    }
}

impl fmt::Display for KeyName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.version != Self::FIRST_VERSION {
            write!(formatter, "version {} of ", self.version)?;
        }
        write!(formatter, "key {}", self.id)
    }
}
