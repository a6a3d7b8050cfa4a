//! Where text goes.

use std::io::Write;

use crate::error::{Error, Result};

/// So much is written at a time.
const PIECE: usize = 256 << 10;

/// A stream or a file.
pub(crate) trait Drain: Send {
    fn put(&mut self, bytes: &[u8]) -> Result<()>;
}

pub(crate) struct Stream<'a>(pub &'a mut (dyn Write + Send));

impl Drain for Stream<'_> {
    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write_all(bytes).and_then(|()| self.0.flush()).map_err(Error::Output)
    }
}

/// A buffer before a [`Drain`]. Without one it only collects, for a thread whose turn to write has not come.
#[derive(Default)]
pub(crate) struct Sink<'a> {
    pub bytes: Vec<u8>,
    drain: Option<&'a mut dyn Drain>,
}

impl<'a> Sink<'a> {
    pub(crate) fn new(drain: &'a mut dyn Drain) -> Self {
        Self { bytes: Vec::new(), drain: Some(drain) }
    }

    pub(crate) fn only_collects(&self) -> bool {
        self.drain.is_none()
    }

    pub(crate) fn text(&mut self, text: &str) {
        self.bytes.extend_from_slice(text.as_bytes());
    }

    /// An SQL comment.
    pub(crate) fn comment(&mut self, text: &str) {
        self.text(&format!("-- {}\n", recover_schema::sql::printable(text)));
    }

    pub(crate) fn statement(&mut self, statement: impl AsRef<[u8]>) {
        recover_schema::sql::write_statement(&mut self.bytes, statement.as_ref());
    }

    /// Writes what has been collected, if that is much.
    pub(crate) fn relieve(&mut self) -> Result<()> {
        if self.bytes.len() >= PIECE { self.flush() } else { Ok(()) }
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        if let Some(drain) = &mut self.drain {
            drain.put(&self.bytes)?;
            self.bytes.clear();
        }
        Ok(())
    }

    /// Writes what another sink has collected.
    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.flush()?;
        self.drain.as_mut().map_or(Ok(()), |drain| drain.put(bytes))
    }
}
