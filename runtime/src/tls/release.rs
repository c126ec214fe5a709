//! Takes thread blocks apart, so that their memory can go.
//!
//! Nothing that glibc exports frees a `malloc` cache, but the end of a real thread does. So a short-lived
//! one takes over each block's words for that.

use std::ffi::c_void;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::block::ThreadBlock;
use super::glibc::{KEYS_PER_LEVEL, glibc, read, write};
use super::modules::Segment;
use super::thread_list;
use crate::arch::thread_pointer;
use crate::sys::{self, OsThread, signals};
use crate::tuning::REFUSAL_RETRY;

const STACK: usize = 64 * 1024;
/// Waiting for each in turn would take twice as long.
const THREADS_AT_ONCE: usize = 16;

unsafe extern "C" {
    // glibc's own, whichever allocator the program has.
    fn __libc_malloc(size: usize) -> *mut c_void;
    fn __libc_free(block: *mut c_void);
}

/// A word of libc's thread-locals that its allocator changes when a thread first uses it.
#[derive(Clone, Copy)]
struct Word {
    /// From the thread pointer.
    offset: isize,
    value: usize,
}

/// Shrinks one of the allocator's arenas when it is dropped. `malloc_trim` leaves the free end of each
/// arena but the first, which goes only when a large allocation of that arena is freed.
#[derive(Default)]
pub(crate) struct ArenaTrimmer(AtomicPtr<c_void>);

impl ArenaTrimmer {
    fn use_own_arena(&self) {
        const LARGE: usize = 64 * 1024;
        // SAFETY: the call has no contract.
        self.0.store(unsafe { __libc_malloc(LARGE) }, Relaxed);
    }
}

impl Drop for ArenaTrimmer {
    fn drop(&mut self) {
        // SAFETY: it is null or our own allocation.
        unsafe { __libc_free(*self.0.get_mut()) };
    }
}

/// Starts `work` on a new thread that has not allocated. If the system refuses one, it waits and asks again.
fn on_fresh_thread(work: impl FnOnce() + Clone + Send + 'static) -> OsThread {
    let size = STACK + glibc().room_for_block() + signals::room_for_frames();
    loop {
        match OsThread::start("fescue-reclaim", size, work.clone()) {
            Ok(thread) => return thread,
            Err(_) => sys::sleep_until(sys::now() + REFUSAL_RETRY),
        }
    }
}

/// Each such word, with the value that it starts with.
fn allocators_words() -> &'static [Word] {
    static WORDS: OnceLock<Vec<Word>> = OnceLock::new();
    if let Some(words) = WORDS.get() {
        return words;
    }
    let Segment { offset, size, .. } = glibc().modules.libc;
    let offsets = move || (offset..).step_by(size_of::<usize>()).take(size / size_of::<usize>());
    let before: Arc<[OnceLock<usize>]> = offsets().map(|_| OnceLock::new()).collect();
    on_fresh_thread(move || {
        // SAFETY: the word lies in this thread's own thread-locals, which only it changes.
        let own = |offset: isize| unsafe {
            (thread_pointer().wrapping_add_signed(offset) as *const usize).read_volatile()
        };
        offsets().zip(&*before).for_each(|(offset, place)| _ = place.set(own(offset)));
        // SAFETY: each block is freed once.
        sys::keeping_errno(|| (0..2).for_each(|_| unsafe { __libc_free(__libc_malloc(1)) }));
        let words = offsets()
            .zip(before.iter().filter_map(OnceLock::get))
            .map(|(offset, &value)| Word { offset, value });
        let _ = WORDS.set(words.filter(|word| own(word.offset) != word.value).collect());
    })
    .join();
    WORDS.wait()
}

/// Frees all that `blocks` hold, and takes them out of glibc's list of threads. The first blocks give
/// their arenas to `trimmers`, one each.
///
/// # Safety
/// No thread may use them again.
pub(crate) unsafe fn release(blocks: &[ThreadBlock], trimmers: &[Arc<ArenaTrimmer>]) {
    let (glibc, words) = (glibc(), allocators_words());
    // SAFETY: the blocks are listed, and stay mapped until this returns.
    blocks.iter().for_each(|block| unsafe {
        thread_list::remove(glibc.layout.pthread(block.thread_pointer()))
    });
    // Starting a thread takes the list's lock. So whoever was on one of those blocks has now moved on.
    on_fresh_thread(|| ()).join();
    let mut trimmers = trimmers.iter().cloned();
    for group in blocks.chunks(THREADS_AT_ONCE) {
        // SAFETY: the blocks are ours, and stay mapped until the threads have been joined.
        let threads: Vec<OsThread> = group
            .iter()
            .filter_map(|&block| unsafe { free_cache(block, words, trimmers.next()) })
            .collect();
        threads.into_iter().for_each(OsThread::join);
    }
    for theirs in blocks.iter().map(|block| block.thread_pointer()) {
        // SAFETY: the block is ours.
        unsafe {
            // The first array of keys' values is part of the block.
            let arrays = glibc.layout.pthread(theirs) + glibc.fields.specific;
            (1..KEYS_PER_LEVEL)
                .for_each(|level| libc::free(read(arrays + level * size_of::<usize>())));
            (glibc.deallocate_tls)(theirs, false);
        }
    }
}

/// Starts the thread that frees the cache of `block`, if that has one.
///
/// # Safety
/// Nothing may use the block again, and it must stay mapped until the thread has ended.
unsafe fn free_cache(
    block: ThreadBlock,
    words: &'static [Word],
    trimmer: Option<Arc<ArenaTrimmer>>,
) -> Option<OsThread> {
    // SAFETY: each word lies in every block. The cache passes to a thread that has none, and only once.
    unsafe {
        let value_of = move |word: &Word| {
            read::<usize>(block.thread_pointer().wrapping_add_signed(word.offset))
        };
        let take_over = move |word: &Word| {
            write(thread_pointer().wrapping_add_signed(word.offset), value_of(word))
        };
        let has_cache = words.iter().any(|word| value_of(word) != word.value);
        let work = move || {
            words.iter().for_each(take_over);
            trimmer.inspect(|trimmer| trimmer.use_own_arena());
        };
        has_cache.then(|| on_fresh_thread(work))
    }
}
