//! Reads the id that std has given another thread, which is the one in logs.
//!
//! std keeps it in a thread-local, and makes it at its first use. Which word that is shows when a new
//! thread first asks.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::glibc::checked_glibc;
use super::modules::Segment;
use crate::arch::thread_pointer;
use crate::sys::{OsThread, signals};

const STACK: usize = 64 * 1024;

/// From the thread pointer.
static OFFSET: OnceLock<isize> = OnceLock::new();

/// # Safety
/// The word must lie in a block that is mapped.
unsafe fn word_at(thread_pointer: usize, offset: isize) -> u64 {
    // SAFETY: it is mapped and aligned.
    unsafe { (thread_pointer.wrapping_add_signed(offset) as *const u64).read_volatile() }
}

fn own_number() -> Option<u64> {
    format!("{:?}", std::thread::current().id())
        .trim_matches(|one: char| !one.is_ascii_digit())
        .parse()
        .ok()
}

/// Finds the word, unless that has been done. It starts two threads, since another word may hold one's id by chance.
pub(crate) fn prepare() {
    let Some(glibc) = checked_glibc().filter(|_| OFFSET.get().is_none()) else { return };
    let Segment { offset, size, .. } = glibc.modules.executable;
    let aligned =
        (offset..offset + size as isize).filter(|offset| offset % size_of::<u64>() as isize == 0);
    let candidates: Arc<Mutex<Vec<isize>>> = Arc::new(Mutex::new(aligned.collect()));
    for _ in 0..2 {
        let candidates = Arc::clone(&candidates);
        let narrow = move || {
            let number = own_number();
            // SAFETY: the word is in this thread's own block.
            let holds_it =
                |&offset: &isize| Some(unsafe { word_at(thread_pointer(), offset) }) == number;
            candidates.lock().unwrap_or_else(PoisonError::into_inner).retain(holds_it);
        };
        let size = STACK + glibc.room_for_block() + signals::room_for_frames();
        let _ = OsThread::start("fescue-probe", size, narrow).map(OsThread::join);
    }
    if let [offset] = candidates.lock().unwrap_or_else(PoisonError::into_inner)[..] {
        OFFSET.get_or_init(|| offset);
    }
}

/// `None` if the thread has none yet, or before [`prepare`]. Does not allocate.
///
/// # Safety
/// The block at `thread_pointer` must be mapped.
pub(crate) unsafe fn of(thread_pointer: usize) -> Option<u64> {
    // SAFETY: the word lies in every block.
    OFFSET.get().map(|&offset| unsafe { word_at(thread_pointer, offset) }).filter(|&id| id != 0)
}
