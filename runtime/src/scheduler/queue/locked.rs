//! An unbounded run queue under a lock, from which a given thread can be withdrawn.
//!
//! A thread's `queue` field names the queue exactly while it is in it.

use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::sync::list::List;
use crate::sync::{PreemptionOff, SpinLock};
use crate::task::{Batch, Runnable, Task, TaskRef};

pub(in crate::scheduler) struct LockedQueue {
    len: AtomicUsize,
    /// The `sequence` of the first thread, readable without the lock.
    first_sequence: AtomicUsize,
    threads: SpinLock<List<Task>>,
}

impl LockedQueue {
    pub(in crate::scheduler) const fn new() -> LockedQueue {
        LockedQueue {
            len: AtomicUsize::new(0),
            first_sequence: AtomicUsize::new(0),
            threads: SpinLock::new(List::new()),
        }
    }

    #[inline]
    pub(in crate::scheduler) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    #[inline]
    pub(in crate::scheduler) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(in crate::scheduler) fn first_sequence(&self) -> usize {
        self.first_sequence.load(Relaxed)
    }

    #[inline]
    fn publish_first(&self, task: &Task) {
        self.first_sequence.store(task.green.sequence.load(Relaxed), Relaxed);
    }

    #[inline]
    pub(in crate::scheduler) fn extend(
        &self,
        new: impl IntoIterator<Item = Runnable>,
        sequence: usize,
        guard: &PreemptionOff,
    ) {
        self.append_to(&mut self.threads.lock(guard), new, sequence);
    }

    /// Puts `new` ahead of the threads that wait already.
    pub(in crate::scheduler) fn prepend(&self, new: Batch, guard: &PreemptionOff) {
        if !new.is_empty() {
            let threads: &mut List<Task> = &mut self.threads.lock(guard);
            let waiting = threads.take();
            self.append_to(threads, new, 0);
            threads.append(waiting);
        }
    }

    /// `threads` is this queue's list.
    #[inline]
    fn append_to(
        &self,
        threads: &mut List<Task>,
        new: impl IntoIterator<Item = Runnable>,
        sequence: usize,
    ) {
        for thread in new {
            thread.green.sequence.store(sequence, Relaxed);
            if threads.is_empty() {
                self.publish_first(&thread);
            }
            // SAFETY: we hold the `Runnable`, so the task is alive and in no list until it is in this one.
            unsafe {
                thread.green.set_queue(self.address());
                threads.push_back(thread.into_raw());
            }
            self.len.store(self.len() + 1, Relaxed);
        }
    }

    #[inline]
    pub(in crate::scheduler) fn pop(&self, guard: &PreemptionOff) -> Option<Runnable> {
        self.pop_at(List::front, guard)
    }

    pub(in crate::scheduler) fn pop_newest(&self, guard: &PreemptionOff) -> Option<Runnable> {
        self.pop_at(List::back, guard)
    }

    #[inline]
    fn pop_at(
        &self,
        end: fn(&List<Task>) -> Option<NonNull<Task>>,
        guard: &PreemptionOff,
    ) -> Option<Runnable> {
        if self.is_empty() {
            return None;
        }
        let threads: &mut List<Task> = &mut self.threads.lock(guard);
        // SAFETY: either end is in this queue.
        end(threads).map(|task| unsafe { self.unlink(threads, task) })
    }

    /// Takes the oldest of the last few threads that are all `chosen`. `None` if there are none or
    /// more than `few`, or if the queue begins with such a thread anyway.
    pub(in crate::scheduler) fn take_from_last(
        &self,
        few: usize,
        chosen: impl Fn(&Task) -> bool,
        guard: &PreemptionOff,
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
    pub(in crate::scheduler) fn take(&self, most: usize, guard: &PreemptionOff) -> Batch {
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

    /// Whether `task` was in this queue a moment ago.
    #[inline]
    pub(in crate::scheduler) fn holds(&self, task: &Task) -> bool {
        task.green.queue() == self.address()
    }

    /// Takes `task` out, if it is in this queue.
    #[inline]
    pub(in crate::scheduler) fn withdraw(
        &self,
        task: &TaskRef,
        guard: &PreemptionOff,
    ) -> Option<Runnable> {
        let threads: &mut List<Task> = &mut self.threads.lock(guard);
        // SAFETY: under the lock, the task names this queue exactly if it is in the list.
        self.holds(task).then(|| unsafe { self.unlink(threads, task.as_ptr()) })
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
                self.publish_first(first.as_ref());
            }
            task.as_ref().green.set_queue(ptr::null());
            self.len.store(self.len() - 1, Relaxed);
            Runnable::from_raw(task)
        }
    }

    #[inline]
    fn address(&self) -> *const () {
        ptr::from_ref(self).cast()
    }
}
