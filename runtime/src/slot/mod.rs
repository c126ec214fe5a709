//! A slot is what a green thread lives in: a guarded stack with a thread block on top.
//!
//! ```text
//!   high ┌────────────────────────┐
//!        │ stagger, up to 448 B   │ spreads the tops of stacks over the cache's sets
//!        │ struct pthread         │ ◄─ thread pointer, at its low end
//!        │ static thread-locals   │
//!        ├────────────────────────┤ ◄─ first rsp
//!        │ the stack that was     │
//!        │ asked for              │
//!        │ room to be preempted   │
//!        ├────────────────────────┤
//!        │ guard                  │
//!   low  └────────────────────────┘
//! ```
//!
//! Slots are never unmapped, and belong to the process, not to a runtime. A slot has one owner at
//! a time: a pool, a `spawn` under way, or an unfinished thread.

mod pool;
mod stack;

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering};

pub(crate) use pool::{SlotCache, has_untrimmed_stacks, take_shared, trim_some_stacks};
pub(crate) use stack::{SizeClass, Stack, signal_stack};

use crate::list::{Linked, Links};
use crate::local::NoPreempt;
use crate::spin_lock::SpinLock;
use crate::task::TaskRef;
use crate::tls::{ThreadBlock, glibc};

/// More steps would push the first frames of a thread onto a third page.
const STAGGER_STEPS: usize = 8;
const CACHE_LINE: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wear {
    Unused,
    Cold,
    /// A thread has just finished here, so the memory is likely to be in the processor's cache.
    Warm,
}

#[derive(Clone, Copy)]
struct Memory {
    stack: Stack,
    block: ThreadBlock,
    wear: Wear,
}

pub(crate) struct Slot {
    memory: Cell<Memory>,
    links: Links<Slot>,
    /// The thread that lives here, or lived here last.
    tenant: SpinLock<Option<TaskRef>>,
    older: Option<&'static Slot>,
}

// SAFETY: only the slot's one owner uses its cells.
unsafe impl Sync for Slot {}

impl Linked for Slot {
    fn links(&self) -> &Links<Slot> {
        &self.links
    }
}

/// The head of the chain of all slots.
static NEWEST: AtomicPtr<Slot> = AtomicPtr::new(ptr::null_mut());

/// The ownership of a slot in which no thread lives.
#[must_use]
pub(crate) struct Vacancy(&'static Slot);

impl Vacancy {
    /// Makes a new slot. Allocates.
    pub(crate) fn make(class: SizeClass) -> io::Result<Vacancy> {
        let (stack, serial) = Stack::map(class)?;
        let Range { start, end } = stack.usable();
        // SAFETY: the mapping is fresh and never unmapped, and its size allows for a block.
        let block = unsafe { ThreadBlock::new(start..end - serial % STAGGER_STEPS * CACHE_LINE) }?;
        let slot: *mut Slot = Box::into_raw(Box::new(Slot {
            memory: Cell::new(Memory { stack, block, wear: Wear::Unused }),
            links: Links::new(),
            tenant: SpinLock::new(None),
            older: None,
        }));
        let chain = |older: *mut Slot| -> Option<*mut Slot> {
            // SAFETY: slots are never freed, and nobody else sees this one until the update succeeds.
            unsafe { (*slot).older = older.as_ref() };
            Some(slot)
        };
        let _ = NEWEST.fetch_update(Ordering::AcqRel, Ordering::Acquire, chain);
        // SAFETY: it is never freed.
        Ok(Vacancy(unsafe { &*slot }))
    }

    /// Clears what the last thread left in the thread-locals of libraries. May allocate.
    #[inline]
    pub(crate) fn clean(self) -> io::Result<Vacancy> {
        let memory = self.0.memory.get();
        if glibc().has_other_thread_locals() && memory.wear != Wear::Unused {
            // SAFETY: the slot is vacant, and a failure drops it for good.
            unsafe { memory.block.reset_all_modules() }?;
        }
        Ok(self)
    }

    /// Hands the slot to `task`. Returns the last tenant, to be dropped with preemption on.
    #[inline]
    pub(crate) fn let_to(self, task: TaskRef, guard: &NoPreempt) -> Option<TaskRef> {
        task.green.slot.set(Some(self.0));
        self.0.tenant.lock(guard).replace(task)
    }
}

impl Slot {
    #[inline]
    pub(crate) fn stack(&self) -> Stack {
        self.memory.get().stack
    }

    /// The addresses that the tenant's frames may have.
    pub(crate) fn frames(&self) -> Range<usize> {
        self.stack().usable().start..self.memory.get().block.stack_top()
    }

    /// Readies the slot for its tenant's first run, on warmer memory from `cache` if there is any.
    ///
    /// # Safety
    /// The caller must own the tenant, which has not begun.
    #[inline]
    pub(crate) unsafe fn move_in(&self, cache: &SlotCache) -> ThreadBlock {
        // Warm memory has not been through `clean`, so it serves only while that has nothing to do.
        if let Some(other) = cache.peek(self.stack().class())
            && other.memory.get().wear == Wear::Warm
            && !glibc().has_other_thread_locals()
        {
            let own = self.memory.get();
            let wear = if own.wear == Wear::Unused { Wear::Unused } else { Wear::Cold };
            self.memory.set(other.memory.replace(Memory { wear, ..own }));
        }
        let block = self.memory.get().block;
        // SAFETY: the block's last thread has finished, and the next has not begun.
        unsafe { block.reset_executable() };
        block
    }

    /// # Safety
    /// The tenant must have finished and left its stack, and this is called once for it.
    #[inline]
    pub(crate) unsafe fn vacate(&'static self) -> Vacancy {
        self.memory.set(Memory { wear: Wear::Warm, ..self.memory.get() });
        Vacancy(self)
    }
}

/// The present or last tenant of every slot. Drop them with preemption on.
pub(crate) fn tenants() -> impl Iterator<Item = TaskRef> {
    // SAFETY: slots are never freed.
    let newest = unsafe { NEWEST.load(Ordering::Acquire).as_ref() };
    std::iter::successors(newest, |slot| slot.older)
        .filter_map(|slot| slot.tenant.lock(&NoPreempt::new()).clone())
}
