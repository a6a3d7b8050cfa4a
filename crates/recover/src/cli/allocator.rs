//! Keeping the C library's allocator within `--memory`.

/// For a command that goes through several phases with large buffers. After the first such buffer is freed, glibc serves
/// the next ones from the heaps of the threads, which seldom shrink. A fixed threshold keeps it from that.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
pub(crate) fn return_large_buffers() {
    const THRESHOLD: libc::c_int = 128 << 10;
    // SAFETY: the call takes two numbers, and locks the allocator while it changes the setting.
    unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, THRESHOLD) };
}

#[cfg(not(target_env = "gnu"))]
pub(crate) fn return_large_buffers() {}
