//! Gets thread blocks into glibc's list of threads, whose lock it does not export.
//!
//! A block must be listed, or libraries opened later would not set up their thread-locals in it.
//! glibc changes only the links of a thread that it adds or removes and those that face it. So two
//! neighbouring OS threads wait while two unused blocks, the sentinels, are put between them. Then
//! they end, and the stretch between the sentinels is ours for good.
//!
//! The two threads run on stacks of ours, which puts them on the list of threads with user stacks.
//! A forked child drops that list; it would recycle every entry of the other.

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering, fence};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::block::ThreadBlock;
use super::glibc::{Observed, glibc};
use crate::sys::memory::page_size;
use crate::sys::process::PerProcess;
use crate::sys::signals::room_for_frames;

/// Enough for a signal handler that happens to run on the thread, without the kernel's frames.
const PROBE_STACK: usize = 256 * 1024;

/// Two probe threads fail to be neighbours only if another thread with a user stack starts just
/// then.
const TRIES: usize = 8;

/// glibc's `list_t`.
#[repr(C)]
struct Node {
    next: AtomicUsize,
    previous: AtomicUsize,
}

/// The address of the first sentinel's node.
static SENTINEL: PerProcess<Mutex<usize>> = PerProcess::new(Mutex::default);

fn lock_sentinel() -> MutexGuard<'static, usize> {
    SENTINEL.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Probe {
    observe: Box<dyn Fn(Range<usize>) -> Result<Observed, String> + Send + Sync>,
    stack: Range<usize>,
    observed: OnceLock<Result<Observed, String>>,
    may_end: OnceLock<()>,
}

/// A real thread that reports on its own block, and then waits until it is released.
pub(super) struct ProbeThread {
    thread: libc::pthread_t,
    probe: Arc<Probe>,
    _stack: Vec<u8>,
}

impl ProbeThread {
    fn start(
        block_size: usize,
        observe: impl Fn(Range<usize>) -> Result<Observed, String> + Send + Sync + 'static,
    ) -> Result<ProbeThread, String> {
        extern "C" fn main(probe: *mut c_void) -> *mut c_void {
            // SAFETY: the `ProbeThread` keeps it alive until it has joined this thread.
            let probe: &Probe = unsafe { &*probe.cast() };
            probe.observed.get_or_init(|| (probe.observe)(probe.stack.clone()));
            probe.may_end.wait();
            std::ptr::null_mut()
        }
        let size = (PROBE_STACK + room_for_frames() + block_size).next_multiple_of(page_size());
        let mut stack: Vec<u8> = Vec::with_capacity(size);
        let start = stack.as_mut_ptr();
        let probe = Arc::new(Probe {
            observe: Box::new(observe),
            stack: start as usize..start as usize + size,
            observed: OnceLock::new(),
            may_end: OnceLock::new(),
        });
        let mut thread: libc::pthread_t = 0;
        // SAFETY: the attributes are set up before use; the stack and the probe outlive the thread.
        let error = unsafe {
            let mut attributes: libc::pthread_attr_t = std::mem::zeroed();
            libc::pthread_attr_init(&mut attributes);
            libc::pthread_attr_setstack(&mut attributes, start.cast(), size);
            let argument = Arc::as_ptr(&probe).cast_mut().cast();
            let error = libc::pthread_create(&mut thread, &attributes, main, argument);
            libc::pthread_attr_destroy(&mut attributes);
            error
        };
        match error {
            0 => Ok(ProbeThread { thread, probe, _stack: stack }),
            _ => {
                Err(format!("no OS thread can be started: {}", io::Error::from_raw_os_error(error)))
            }
        }
    }

    pub(super) fn observed(&self) -> Result<Observed, String> {
        self.probe.observed.wait().clone()
    }

    fn release(&self) {
        self.probe.may_end.get_or_init(|| ());
    }

    fn node(&self, list_offset: usize) -> usize {
        self.thread as usize + list_offset
    }
}

impl Drop for ProbeThread {
    fn drop(&mut self) {
        self.release();
        // SAFETY: the thread is joinable, and joined only here.
        unsafe { libc::pthread_join(self.thread, std::ptr::null_mut()) };
    }
}

/// Starts two threads that follow each other in the list.
///
/// # Safety
/// `list_offset` must be the offset of the list's node in `struct pthread`.
pub(super) unsafe fn neighbours(
    list_offset: usize,
    block_size: usize,
    observe: impl Fn(Range<usize>) -> Result<Observed, String> + Copy + Send + Sync + 'static,
) -> Result<[ProbeThread; 2], String> {
    let mut older = ProbeThread::start(block_size, observe)?;
    for _ in 0..TRIES {
        let newer = ProbeThread::start(block_size, observe)?;
        // SAFETY: the node lies in the block of a live thread.
        let node = unsafe { &*(newer.node(list_offset) as *const Node) };
        if node.next.load(Ordering::Acquire) == older.node(list_offset) {
            return Ok([newer, older]);
        }
        older = newer;
    }
    Err("this glibc has an unknown layout of its list of threads".into())
}

/// Puts the sentinels between `pair`.
///
/// # Safety
/// `pair` must come from [`neighbours`], in that order, and not have been passed here before.
pub(super) unsafe fn insert_sentinels(pair: &[ProbeThread; 2]) -> Result<(), String> {
    *lock_sentinel() = pair[0].node(glibc().fields.list);
    let mut last_made = 0;
    for _ in 0..2 {
        let memory = vec![0u8; glibc().room_for_block()].leak();
        let range = memory.as_mut_ptr_range();
        // SAFETY: the memory is zeroed, large enough, and never used for anything else.
        let block = unsafe { ThreadBlock::new(range.start as usize..range.end as usize) };
        last_made = block.map_err(|error| error.to_string())?.thread_pointer();
    }
    *lock_sentinel() = glibc().layout.pthread(last_made) + glibc().fields.list;
    // Both at once, so that their ends overlap.
    pair.iter().for_each(ProbeThread::release);
    Ok(())
}

/// Lists the block whose `struct pthread` is at `pthread`.
///
/// # Safety
/// The block must stay mapped while it is listed, and must not be listed already.
pub(super) unsafe fn insert(pthread: usize) {
    let address = pthread + glibc().fields.list;
    let sentinel = lock_sentinel();
    // SAFETY: all three nodes are in live blocks, and glibc leaves these four links alone.
    unsafe {
        let (before, new) = (&*(*sentinel as *const Node), &*(address as *const Node));
        let after = before.next.load(Ordering::Relaxed);
        new.next.store(after, Ordering::Relaxed);
        new.previous.store(*sentinel, Ordering::Relaxed);
        (*(after as *const Node)).previous.store(address, Ordering::Relaxed);
        // Last, since glibc may be walking forwards through the list at this moment.
        before.next.store(address, Ordering::Release);
    }
    // The caller reads the loader's list of modules next, which glibc 2.34 does without a lock.
    fence(Ordering::SeqCst);
}

/// Unlists the block whose `struct pthread` is at `pthread`. glibc may still be on it, until its list's
/// lock has next been taken.
///
/// # Safety
/// The block must have been listed by [`insert`].
pub(super) unsafe fn remove(pthread: usize) {
    let _sentinel = lock_sentinel();
    // SAFETY: it lies between the sentinels, so its neighbours are live blocks of ours.
    unsafe {
        let node = &*((pthread + glibc().fields.list) as *const Node);
        let (before, after) =
            (node.previous.load(Ordering::Relaxed), node.next.load(Ordering::Relaxed));
        (*(after as *const Node)).previous.store(before, Ordering::Relaxed);
        (*(before as *const Node)).next.store(after, Ordering::Release);
    }
}
