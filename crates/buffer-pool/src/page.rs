//! Page buffers, which are reused rather than freed.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

/// Buffers that are not in use. Reusing them spares the kernel from zeroing fresh memory.
pub(crate) struct Spares {
    size: usize,
    buffers: Mutex<Vec<Box<[u8]>>>,
    /// Of all buffers, in use or not.
    bytes: AtomicUsize,
}

impl Spares {
    pub(crate) fn new(size: usize) -> Arc<Self> {
        Arc::new(Self { size, buffers: Mutex::default(), bytes: AtomicUsize::new(0) })
    }

    pub(crate) fn allocated_bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    /// A page with unspecified contents.
    pub(crate) fn page(self: &Arc<Self>) -> Page {
        let spare = self.buffers.lock().pop();
        let allocate = || {
            self.bytes.fetch_add(self.size, Ordering::Relaxed);
            vec![0; self.size].into()
        };
        Page { bytes: spare.unwrap_or_else(allocate), spares: Arc::clone(self) }
    }
}

/// The bytes of one page. A `ROW_FORMAT=COMPRESSED` frame fills only their start.
pub struct Page {
    bytes: Box<[u8]>,
    spares: Arc<Spares>,
}

impl Clone for Page {
    fn clone(&self) -> Self {
        let mut copy = self.spares.page();
        copy.copy_from_slice(self);
        copy
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        self.spares.buffers.lock().push(std::mem::take(&mut self.bytes));
    }
}

impl Deref for Page {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Page {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}
