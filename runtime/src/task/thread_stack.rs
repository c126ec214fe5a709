//! What a green thread runs on: a guarded stack with a thread block on top.
//!
//! ```text
//!   high ┌────────────────────────┐
//!        │ cache colouring        │ a few lines, to spread the tops of stacks over the cache's sets
//!        │ thread block           │
//!        ├────────────────────────┤ ◄─ first stack pointer
//!        │ the stack that was     │
//!        │ asked for              │
//!        │ room to be preempted   │
//!        ├────────────────────────┤
//!        │ guard                  │
//!   low  └────────────────────────┘
//! ```
//!
//! These are never unmapped, and belong to the process, not to a runtime. Each has one owner at a
//! time: a pool, a `spawn` under way, or an unfinished thread.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering};

use super::local::{Local, NoPreempt};
use super::stack_pool::StackCache;
use crate::arch::CACHE_LINE;
use crate::stack::{SizeClass, Stack};
use crate::sync::list::{Linked, Links};
use crate::sync::{PreemptionOff, SpinLock};
use crate::task::TaskRef;
use crate::tls::{ThreadBlock, glibc};
use crate::tuning::CACHE_COLOURS;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Warmth {
    Unused,
    Cold,
    /// A thread has just finished here, so the memory is likely to be in the processor's cache.
    Warm,
}

#[derive(Clone, Copy)]
struct Memory {
    stack: Stack,
    block: ThreadBlock,
    warmth: Warmth,
}

pub(crate) struct ThreadStack {
    memory: Cell<Memory>,
    links: Links<ThreadStack>,
    /// The thread that runs on it, or ran on it last.
    task: SpinLock<Option<TaskRef>>,
    older: Option<&'static ThreadStack>,
}

// SAFETY: only the one owner uses the cells, which others reach only through unsafe functions.
unsafe impl Sync for ThreadStack {}

impl Linked for ThreadStack {
    fn links(&self) -> &Links<ThreadStack> {
        &self.links
    }
}

/// The head of the chain of all thread stacks.
static NEWEST: AtomicPtr<ThreadStack> = AtomicPtr::new(ptr::null_mut());

/// The ownership of a thread stack that no thread runs on.
#[must_use]
pub(crate) struct FreeStack(pub(super) &'static ThreadStack);

impl FreeStack {
    /// Makes a new one. Allocates.
    pub(crate) fn make(class: SizeClass) -> io::Result<FreeStack> {
        let (stack, serial) = Stack::map(class)?;
        let Range { start, end } = stack.usable();
        // SAFETY: the mapping is fresh and never unmapped, and its size allows for a block.
        let block = unsafe { ThreadBlock::new(start..end - serial % CACHE_COLOURS * CACHE_LINE) }?;
        let thread_stack: *mut ThreadStack = Box::into_raw(Box::new(ThreadStack {
            memory: Cell::new(Memory { stack, block, warmth: Warmth::Unused }),
            links: Links::new(),
            task: SpinLock::new(None),
            older: None,
        }));
        let chain = |older: *mut ThreadStack| -> Option<*mut ThreadStack> {
            // SAFETY: thread stacks are never freed, and nobody else sees this one until the update succeeds.
            unsafe { (*thread_stack).older = older.as_ref() };
            Some(thread_stack)
        };
        let _ = NEWEST.fetch_update(Ordering::AcqRel, Ordering::Acquire, chain);
        // SAFETY: it is never freed.
        Ok(FreeStack(unsafe { &*thread_stack }))
    }

    /// Clears what the last thread left in the thread-locals of libraries. May allocate.
    #[inline]
    pub(crate) fn clean(self) -> io::Result<FreeStack> {
        let memory = self.0.memory.get();
        if glibc().has_other_thread_locals() && memory.warmth != Warmth::Unused {
            // SAFETY: no thread uses the block, and a failure drops it for good.
            unsafe { memory.block.reset_all_modules() }?;
        }
        Ok(self)
    }

    /// Hands the stack to `task`. Returns its last task, to be dropped with preemption on.
    ///
    /// # Safety
    /// No other thread may be able to reach `task` yet.
    #[inline]
    pub(crate) unsafe fn assign(self, task: TaskRef, guard: &PreemptionOff) -> Option<TaskRef> {
        // SAFETY: only the caller knows the task.
        unsafe { task.green.set_stack(self.0) };
        self.0.task.lock(guard).replace(task)
    }
}

impl ThreadStack {
    #[inline]
    pub(crate) fn stack(&self) -> Stack {
        self.memory.get().stack
    }

    /// The addresses that its thread's frames may have.
    pub(crate) fn frames(&self) -> Range<usize> {
        self.stack().usable().start..self.memory.get().block.stack_top()
    }

    /// Readies the stack for its thread's first run, on warmer memory from `cache` if there is any.
    ///
    /// # Safety
    /// The caller must own the stack, whose thread has not begun.
    #[inline]
    pub(crate) unsafe fn prepare_first_run(&self, cache: &StackCache) -> ThreadBlock {
        // Warm memory has not been through `clean`, so it serves only while that has nothing to do.
        if let Some(other) = cache.peek(self.stack().class())
            && other.memory.get().warmth == Warmth::Warm
            && !glibc().has_other_thread_locals()
        {
            let own = self.memory.get();
            let warmth = if own.warmth == Warmth::Unused { Warmth::Unused } else { Warmth::Cold };
            self.memory.set(other.memory.replace(Memory { warmth, ..own }));
        }
        let block = self.memory.get().block;
        // SAFETY: the block's last thread has finished, and the next has not begun.
        unsafe { block.reset_executable() };
        block
    }

    /// # Safety
    /// Its thread must have finished and left it, and this is called once for it.
    #[inline]
    pub(crate) unsafe fn release(&'static self) -> FreeStack {
        self.memory.set(Memory { warmth: Warmth::Warm, ..self.memory.get() });
        FreeStack(self)
    }
}

/// The present or last task of every thread stack. Drop them with preemption on.
pub(crate) fn tasks() -> impl Iterator<Item = TaskRef> {
    // SAFETY: thread stacks are never freed.
    let newest = unsafe { NEWEST.load(Ordering::Acquire).as_ref() };
    std::iter::successors(newest, |thread_stack| thread_stack.older)
        .filter_map(|thread_stack| thread_stack.task.lock(&NoPreempt::new()).clone())
}

/// Calls `use_it` with the stack of the calling thread, if that is green.
pub(crate) fn with_own<R>(use_it: impl FnOnce(&ThreadStack) -> R) -> Option<R> {
    // SAFETY: a running thread owns its stack.
    Local::get().with_task(|task| unsafe { task.green.stack() }).flatten().map(use_it)
}
