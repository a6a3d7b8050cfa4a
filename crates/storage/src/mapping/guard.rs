//! Surviving a fault in a mapped file.
//!
//! If a mapped page cannot be read, because the file has shrunk or the sector is bad, the kernel sends SIGBUS
//! to the thread that touched it. The handler here notes the place, puts zeros where the mapping was, and lets
//! the thread go on. Any other SIGBUS goes to the handler that was there before.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::{io, mem, ptr};

struct Region {
    length: usize,
    /// How far into its first page it starts.
    lead: usize,
    /// How far into it the first fault was.
    fault: Option<usize>,
}

/// The guarded mappings, by address. The handler may lock this: a fault interrupts the reading of a mapping,
/// and no thread reads one while it holds the lock.
static REGIONS: Mutex<BTreeMap<usize, Region>> = Mutex::new(BTreeMap::new());
/// What SIGBUS did before, or why the handler could not be installed.
static PREVIOUS: OnceLock<Result<libc::sigaction, io::ErrorKind>> = OnceLock::new();

fn regions() -> MutexGuard<'static, BTreeMap<usize, Region>> {
    REGIONS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Catches the faults of one mapping until it is dropped.
pub(super) struct Guard {
    address: usize,
}

impl Guard {
    /// # Safety
    ///
    /// `bytes` must be a mapping of its own that is only read, and that stays mapped until the guard is dropped.
    pub(super) unsafe fn new(bytes: &[u8]) -> io::Result<Self> {
        if let Err(kind) = PREVIOUS.get_or_init(install) {
            return Err((*kind).into());
        }
        let address = bytes.as_ptr().addr();
        // SAFETY: this only asks for a number.
        let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        regions().insert(address, Region { length: bytes.len(), lead: address % page_size, fault: None });
        Ok(Self { address })
    }

    /// How far into the mapping the first fault was, if there has been one.
    pub(super) fn fault(&self) -> Option<usize> {
        regions().get(&self.address)?.fault
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        regions().remove(&self.address);
    }
}

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

fn install() -> Result<libc::sigaction, io::ErrorKind> {
    // SAFETY: all zeros are a valid `sigaction`, and `on_fault` has the signature that SA_SIGINFO asks for.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        let mut previous = action;
        action.sa_sigaction = on_fault as Handler as usize;
        action.sa_flags = libc::SA_SIGINFO;
        if libc::sigaction(libc::SIGBUS, &action, &mut previous) != 0 {
            return Err(io::Error::last_os_error().kind());
        }
        Ok(previous)
    }
}

extern "C" fn on_fault(signal: c_int, details: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes valid details, which have an address if their code is that of a fault. The
    // thread's `errno` is always there, and the interrupted code must find it unchanged.
    unsafe {
        let errno = *libc::__errno_location();
        let is_ours = (*details).si_code == libc::BUS_ADRERR && absorb((*details).si_addr().addr());
        *libc::__errno_location() = errno;
        if !is_ours {
            pass_on(signal, details, context);
        }
    }
}

/// If `address` is in a guarded mapping, notes the fault and makes all of that mapping read as zeros.
fn absorb(address: usize) -> bool {
    let mut regions = regions();
    let Some((&start, region)) = regions.range_mut(..=address).next_back() else { return false };
    if address - start >= region.length {
        return false;
    }
    region.fault.get_or_insert(address - start);
    let first_page = start - region.lead;
    let length = region.lead + region.length;
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: these are the pages of a mapping that has a guard, so they are still its own and only read.
    let result =
        unsafe { libc::mmap(ptr::without_provenance_mut(first_page), length, libc::PROT_READ, flags, -1, 0) };
    result != libc::MAP_FAILED
}

/// # Safety
///
/// The arguments must be those of a running handler.
unsafe fn pass_on(signal: c_int, details: *mut libc::siginfo_t, context: *mut c_void) {
    let previous = PREVIOUS.get().and_then(|previous| previous.as_ref().ok());
    let handler = previous.map_or(libc::SIG_DFL, |previous| previous.sa_sigaction);
    let takes_details = previous.is_some_and(|previous| previous.sa_flags & libc::SA_SIGINFO != 0);
    // SAFETY: any other value than these two is a function, whose signature the flag tells.
    unsafe {
        if handler == libc::SIG_DFL || handler == libc::SIG_IGN {
            libc::signal(signal, handler);
            libc::raise(signal);
        } else if takes_details {
            mem::transmute::<usize, Handler>(handler)(signal, details, context);
        } else {
            mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal);
        }
    }
}
