//! An unbounded run queue under a lock, from which a given thread can be withdrawn.
//!
//! A thread's `queue` field names the queue exactly while it is in it.

use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::control::{Batch, Runnable};
use crate::list::List;
use crate::local::NoPreempt;
use crate::spin_lock::SpinLock;
use crate::task::Task;

pub(super) struct Queue {
    len: AtomicUsize,
    /// The `place` of the first thread, readable without the lock.
    first_place: AtomicUsize,
    /// The first thread's address, likewise; stale once the queue is empty.
    first: AtomicUsize,
    threads: SpinLock<List<Task>>,
}

impl Queue {
    pub(super) const fn new() -> Queue {
        Queue {
            len: AtomicUsize::new(0),
            first_place: AtomicUsize::new(0),
            first: AtomicUsize::new(0),
            threads: SpinLock::new(List::new()),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(super) fn first_place(&self) -> usize {
        self.first_place.load(Relaxed)
    }

    #[inline]
    pub(super) fn begins_with(&self, task: &Task) -> bool {
        self.first.load(Relaxed) == ptr::from_ref(task).addr()
    }

    #[inline]
    fn show_first(&self, task: &Task) {
        self.first_place.store(task.green.place.get(), Relaxed);
        self.first.store(ptr::from_ref(task).addr(), Relaxed);
    }

    #[inline]
    pub(super) fn extend(
        &self,
        new: impl IntoIterator<Item = Runnable>,
        place: usize,
        guard: &NoPreempt,
    ) {
        let threads: &mut List<Task> = &mut self.threads.lock(guard);
        for thread in new {
            thread.green.place.set(place);
            if threads.is_empty() {
                self.show_first(&thread);
            }
            thread.green.queue.store(self.address(), Relaxed);
            // SAFETY: we hold the `Runnable`, so the task is alive and in no list.
            unsafe { threads.push_back(thread.into_raw()) };
            self.len.store(self.len() + 1, Relaxed);
        }
    }

    #[inline]
    pub(super) fn pop(&self, guard: &NoPreempt) -> Option<Runnable> {
        self.pop_and_peek(|_| (), guard)
    }

    /// Also shows `peek` the thread that is first from then on.
    #[inline]
    pub(super) fn pop_and_peek(
        &self,
        peek: impl FnOnce(&Task),
        guard: &NoPreempt,
    ) -> Option<Runnable> {
        if self.is_empty() {
            return None;
        }
        let threads: &mut List<Task> = &mut self.threads.lock(guard);
        let first = threads.front()?;
        // SAFETY: the front is in this queue, which holds the `Runnable` of each of its threads.
        unsafe {
            let taken = self.unlink(threads, first);
            threads.front().inspect(|second| peek(second.as_ref()));
            Some(taken)
        }
    }

    /// Takes the oldest of the last few threads that are all `chosen`. `None` if there are none or
    /// more than `few`, or if the queue begins with such a thread anyway.
    pub(super) fn take_from_last(
        &self,
        few: usize,
        chosen: impl Fn(&Task) -> bool,
        guard: &NoPreempt,
    ) -> Option<Runnable> {
        let threads: &mut List<Task> = &mut self.threads.lock(guard);
        // SAFETY: these are in this queue, which keeps them alive.
        let is_chosen = |task: &NonNull<Task>| chosen(unsafe { task.as_ref() });
        threads.front().filter(|first| !is_chosen(first))?;
        let (others, oldest) =
            threads.iter_backwards().take(few + 1).take_while(is_chosen).enumerate().last()?;
        // SAFETY: it was found in this queue.
        (others < few).then(|| unsafe { self.unlink(threads, oldest) })
    }

    /// Takes up to `most` of the oldest threads.
    pub(super) fn take(&self, most: usize, guard: &NoPreempt) -> Batch {
        let mut batch = Batch::new();
        if !self.is_empty() {
            let threads: &mut List<Task> = &mut self.threads.lock(guard);
            for _ in 0..most {
                let Some(first) = threads.front() else { break };
                // SAFETY: the front is in this queue.
                batch.push(unsafe { self.unlink(threads, first) });
            }
        }
        batch
    }

    /// Takes `task` out of whichever queue holds it.
    ///
    /// # Safety
    /// `task` must be alive, and so must the scheduler that it belongs to.
    #[inline]
    pub(super) unsafe fn withdraw(task: NonNull<Task>, guard: &NoPreempt) -> Option<Runnable> {
        // SAFETY: the task is alive, and a scheduler keeps all its queues for as long as it lasts.
        unsafe {
            let holder = || -> *mut () { task.as_ref().green.queue.load(Relaxed) };
            let queue = holder().cast::<Queue>().as_ref()?;
            let threads: &mut List<Task> = &mut queue.threads.lock(guard);
            (holder() == queue.address()).then(|| queue.unlink(threads, task))
        }
    }

    /// # Safety
    /// `threads` must be this queue's list, and hold `task`.
    #[inline]
    unsafe fn unlink(&self, threads: &mut List<Task>, task: NonNull<Task>) -> Runnable {
        // SAFETY: the queue holds the `Runnable` of each of its threads, and gives this one up.
        unsafe {
            let was_first = threads.front() == Some(task);
            threads.remove(task);
            if was_first && let Some(first) = threads.front() {
                self.show_first(first.as_ref());
            }
            task.as_ref().green.queue.store(ptr::null_mut(), Relaxed);
            self.len.store(self.len() - 1, Relaxed);
            Runnable::from_raw(task)
        }
    }

    #[inline]
    fn address(&self) -> *mut () {
        ptr::from_ref(self).cast_mut().cast()
    }
}
