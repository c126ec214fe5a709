//! Lends a thread one of sharded-slab's thread ids for the length of a call.
//!
//! That crate, on which tracing-subscriber keeps its spans, has 4,096 ids. A thread takes one at its first
//! use, keeps it in a thread-local, and frees it in that one's destructor. All that it needs is that no two
//! threads have an id at once. So ids are taken here without a destructor, and the thread-local's words are
//! moved into a thread and out again.
//!
//! To run the call on another thread instead would be wrong: filters and layers keep state in
//! thread-locals, and a span's values need not be `Send`.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, compiler_fence};
use std::sync::{LazyLock, OnceLock};

use sharded_slab::Slab;

use crate::hooks::{self, skipping_destructor};
use crate::park::raw;
use crate::sync::SpinLock;
use crate::sys::process::PerProcess;
use crate::sys::with_os_threads;
use crate::task::wait_reason::{WaitKind, with_wait_reason};
use crate::task::{Local, NoPreempt};

/// Half are left to threads that use the crate otherwise.
const MOST_IDS: u32 = 2048;

/// An `Option<usize>`, and whether it has been initialised.
const WORDS: usize = 3;

type Words = [usize; WORDS];

/// The thread-local.
struct Variable {
    /// From the thread's `Local`.
    offset: usize,
    /// Each of its words with its initial value. `None` for one that taking an id does not change.
    initial: [Option<usize>; WORDS],
}

/// `None` if it was not as expected.
static VARIABLE: OnceLock<Option<Variable>> = OnceLock::new();

struct Pool {
    /// Has room for all.
    free: SpinLock<Vec<Words>>,
    made: AtomicU32,
    waiting: AtomicU32,
    /// Changes when one is returned while threads wait.
    returns: AtomicU32,
}

static POOL: PerProcess<Pool> = PerProcess::new(|| Pool {
    free: SpinLock::new(Vec::with_capacity(MOST_IDS as usize)),
    made: AtomicU32::new(0),
    waiting: AtomicU32::new(0),
    returns: AtomicU32::new(0),
});

static EMPTY: LazyLock<Slab<()>> = LazyLock::new(Slab::new);

/// Gives the calling thread an id for good, and returns the thread-local's offset. Does not allocate.
fn take_id() -> Option<usize> {
    skipping_destructor(|| _ = EMPTY.remove(0))
        .map(|address| address.wrapping_sub(Local::get().address()))
}

fn place(offset: usize) -> *mut usize {
    std::ptr::with_exposed_provenance_mut(Local::get().address().wrapping_add(offset))
}

fn read(offset: usize) -> Words {
    // SAFETY: the thread-local is in our own block, where more words follow the last of them.
    std::array::from_fn(|index| unsafe { place(offset).add(index).read_volatile() })
}

impl Variable {
    /// Watches new threads take ids. Of two, at least one differs from what the thread-local starts with.
    fn find() -> Option<Variable> {
        fn on_new_thread<T: Send>(work: impl FnOnce() -> Option<T> + Send) -> Option<T> {
            std::thread::scope(|s| {
                with_os_threads(|| std::thread::Builder::new().spawn_scoped(s, work))
                    .ok()?
                    .join()
                    .ok()?
            })
        }
        LazyLock::force(&EMPTY);
        let offset = on_new_thread(take_id).filter(|offset| offset % align_of::<usize>() == 0)?;
        let watch = || {
            let before = read(offset);
            (take_id()? == offset).then(|| (before, read(offset)))
        };
        let ((before, first), (_, second)) = (on_new_thread(watch)?, on_new_thread(watch)?);
        let initial = std::array::from_fn(|i| {
            Some(before[i]).filter(|&word| word != first[i] || word != second[i])
        });
        let variable = Variable { offset, initial };
        // With all the words, the crate finds an id there; without, it takes another.
        let works = || {
            variable.write(first);
            let is_found = take_id().is_none();
            variable.reset();
            Some(is_found && take_id() == Some(offset) && read(offset) != first)
        };
        on_new_thread(works)?.then_some(variable)
    }

    fn is_unused(&self) -> bool {
        self.initial
            .iter()
            .zip(read(self.offset))
            .all(|(initial, word)| initial.is_none_or(|initial| initial == word))
    }

    /// `words` must be initial, or an id that no other thread has. The thread must have none of its own.
    fn write(&self, words: Words) {
        compiler_fence(SeqCst);
        for index in (0..WORDS).filter(|&index| self.initial[index].is_some()) {
            // SAFETY: the word is part of our own thread-local, which holds no pointer, has no
            // destructor to run, and is not borrowed between the crate's calls.
            unsafe { place(self.offset).add(index).write_volatile(words[index]) };
        }
        compiler_fence(SeqCst);
    }

    fn reset(&self) {
        self.write(self.initial.map(Option::unwrap_or_default));
    }
}

impl Pool {
    /// Waits for an id. `None` allows the caller to take a new one.
    fn borrow(&self) -> Option<Words> {
        static ID: WaitKind = WaitKind::new("a turn in the tracing subscriber");
        let pop = || self.free.lock(&NoPreempt::new()).pop();
        if let Some(id) = pop() {
            return Some(id);
        }
        self.made
            .fetch_update(Relaxed, Relaxed, |made| (made < MOST_IDS).then_some(made + 1))
            .err()?;
        self.waiting.fetch_add(1, SeqCst);
        loop {
            let returns = self.returns.load(SeqCst);
            if let Some(id) = pop() {
                self.waiting.fetch_sub(1, SeqCst);
                return Some(id);
            }
            with_wait_reason(&ID, 0, None, None, || raw::wait(&self.returns, returns));
        }
    }

    fn give_back(&self, id: Words) {
        self.free.lock(&NoPreempt::new()).push(id);
        if self.waiting.load(SeqCst) > 0 {
            self.returns.fetch_add(1, SeqCst);
            raw::wake(&self.returns, 1);
        }
    }
}

pub(super) fn prepare() {
    // Only in the executable does a thread-local have one offset in all threads.
    if hooks::check().is_ok() && VARIABLE.get_or_init(Variable::find).is_none() {
        crate::sys::write_to_stderr(b"fescue: wrap_subscriber does not know this std or sharded-slab, so only 4,096 threads can use spans\n");
    }
}

pub(super) fn with_id<T>(work: impl FnOnce() -> T) -> T {
    struct Loan(&'static Variable);
    impl Drop for Loan {
        fn drop(&mut self) {
            let id = read(self.0.offset);
            self.0.reset();
            POOL.give_back(id);
        }
    }
    // Otherwise it has an id: its own, or one for a call that is under way.
    let Some(variable) =
        VARIABLE.get().and_then(Option::as_ref).filter(|variable| variable.is_unused())
    else {
        return work();
    };
    match POOL.borrow() {
        Some(id) => variable.write(id),
        None => _ = take_id(),
    }
    let _loan = Loan(variable);
    work()
}
