//! Guarded stacks, cut from large mappings that take memory only where they are touched.

mod guard;
mod signal_stack;
mod slab;

use std::io;
use std::ops::Range;

use crate::arch::{CACHE_LINE, preemption_room};
use crate::config::{LARGEST_STACK, check_stack_size};
use crate::sys::memory::{discard_pages, page_size, whole_pages};
use crate::tls::glibc;
use crate::tuning::{CACHE_COLOURS, KEPT_WHEN_TRIMMED, RESERVED_MAPPINGS};

pub(crate) use guard::read_mapping_limit as prepare;
pub(crate) use signal_stack::SignalStack;
pub(crate) use slab::{join_released, release, usable_part_around};

/// Fails if one more than `spares` would take the last of what the program's own allocations need.
pub(crate) fn check_room_for_spare(spares: usize) -> io::Result<()> {
    // The first few may have what the stacks of green threads have left.
    if spares >= RESERVED_MAPPINGS / 8 {
        guard::check_mappings_for(spares)?;
    }
    let reserve = slab::reserve_for(2 * spares);
    slab::map(reserve).map(drop).map_err(|error| slab::out_of_space(&error, reserve))
}

/// A stack size, rounded up to a power of two so that stacks can be pooled.
#[derive(Clone, Copy)]
pub(crate) struct SizeClass(u8);

impl SizeClass {
    const SMALLEST: usize = 16 << 10;
    pub(crate) const COUNT: usize = (LARGEST_STACK as usize / Self::SMALLEST).ilog2() as usize + 1;

    pub(crate) fn fitting(size: usize) -> io::Result<SizeClass> {
        let size = check_stack_size(size)?;
        Ok(SizeClass((size.max(Self::SMALLEST).next_power_of_two() / Self::SMALLEST).ilog2() as u8))
    }

    pub(crate) fn bytes(self) -> usize {
        Self::SMALLEST << self.0
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }

    /// The address space of one stack, with its guard and its thread block.
    fn span(self) -> usize {
        let colouring = CACHE_COLOURS * CACHE_LINE;
        let extras = preemption_room() + glibc().room_for_block() + colouring;
        guard::size() + (self.bytes() + extras).next_multiple_of(page_size())
    }
}

/// A stack and the guard below it.
#[derive(Clone, Copy)]
pub(crate) struct Stack {
    start: usize,
    class: SizeClass,
    /// The guard is a mapping of its own.
    is_protected: bool,
}

impl Stack {
    /// Makes a stack of zeroed memory.
    pub(crate) fn map(class: SizeClass) -> io::Result<Stack> {
        slab::cut(class)
    }

    /// How far below the top its use should begin, which differs between neighbours.
    pub(crate) fn colouring(self) -> usize {
        self.start / self.class.span() % CACHE_COLOURS * CACHE_LINE
    }

    #[inline]
    pub(crate) fn class(self) -> SizeClass {
        self.class
    }

    pub(crate) fn guard(self) -> Range<usize> {
        self.start..self.start + guard::size()
    }

    pub(crate) fn usable(self) -> Range<usize> {
        self.guard().end..self.start + self.class.span()
    }

    /// Frees the pages that lie deep below `top`.
    ///
    /// # Safety
    /// `top` must be in this stack, and nothing may live below it.
    pub(crate) unsafe fn trim(self, top: usize) {
        // SAFETY: the pages lie between the guard and `top`, where nothing lives.
        unsafe { discard_pages(whole_pages(self.usable().start..top - KEPT_WHEN_TRIMMED)) };
    }
}
