//! Slabs: the mappings that stacks of one size are cut from, and the error when no more can be had.

use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::sync::{Mutex, MutexGuard, PoisonError};

use memmap2::{Advice, MmapMut, MmapOptions};

use super::{SizeClass, Stack, guard};
use crate::sys::limits;
use crate::sys::memory::{map_afresh, page_size};
use crate::sys::process::PerProcess;
use crate::tuning::{
    FEWEST_STACKS_IN_A_SLAB, LARGEST_SLAB, RESERVED_ADDRESS_SPACE, RESERVED_PER_THREAD,
};

#[derive(Default)]
struct Slabs {
    /// Cutting a stack takes no lock. Busy threads would queue for it, and any other behind them.
    cursors: [Cursor; SizeClass::COUNT],
    classes: Mutex<[Class; SizeClass::COUNT]>,
}

#[derive(Default)]
struct Class {
    /// The parts of its slabs that hold no stack, and that its cursor does not have.
    uncut: Vec<Range<usize>>,
    /// How many stacks the other parts have room for.
    stacks: usize,
}

/// Room for some stacks in a row: the address of the first, in pages, above their number.
#[derive(Default)]
struct Cursor(AtomicU64);

impl Cursor {
    const COUNT_BITS: u32 = u16::BITS;

    fn pack(start: usize, count: u16) -> u64 {
        ((start / page_size()) as u64) << Cursor::COUNT_BITS | u64::from(count)
    }

    fn start_of(packed: u64) -> usize {
        (packed >> Cursor::COUNT_BITS) as usize * page_size()
    }

    /// The address of `span` bytes that are now the caller's.
    fn take(&self, span: usize) -> Option<usize> {
        let advance = |packed: u64| {
            Some(Cursor::pack(Cursor::start_of(packed) + span, (packed as u16).checked_sub(1)?))
        };
        self.0.fetch_update(AcqRel, Acquire, advance).ok().map(Cursor::start_of)
    }
}

static SLABS: PerProcess<Slabs> = PerProcess::new(Slabs::default);

fn lock_classes() -> MutexGuard<'static, [Class; SizeClass::COUNT]> {
    SLABS.classes.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Every slab, in a chain that a signal handler or a forked child can read.
struct Mapped {
    range: Range<usize>,
    class: SizeClass,
    older: Option<&'static Mapped>,
}

/// Changed only under the lock.
static NEWEST_MAPPED: AtomicPtr<Mapped> = AtomicPtr::new(ptr::null_mut());

fn all_mapped() -> impl Iterator<Item = &'static Mapped> {
    // SAFETY: it is null, or was leaked and is never changed.
    std::iter::successors(unsafe { NEWEST_MAPPED.load(Acquire).as_ref() }, |mapped| mapped.older)
}

/// The usable part of the stack, or of the room for one, in which `address` lies.
pub(crate) fn usable_part_around(address: usize) -> Option<Range<usize>> {
    let Mapped { range, class, .. } =
        all_mapped().find(|mapped| mapped.range.contains(&address))?;
    let start = address - (address - range.start) % class.span();
    Some(Stack { start, class: *class, is_protected: false }.usable())
        .filter(|usable| usable.contains(&address))
}

pub(super) fn cut(class: SizeClass) -> io::Result<Stack> {
    let start =
        SLABS.cursors[class.index()].take(class.span()).map_or_else(|| refill(class), Ok)?;
    // SAFETY: an uncut part of a slab is mapped, starts at a page, and holds only zeros.
    let is_protected = unsafe { guard::install(start) }.inspect_err(|_| {
        let Class { uncut, stacks } = &mut lock_classes()[class.index()];
        uncut.push(start..start + class.span());
        *stacks -= 1;
    })?;
    Ok(Stack { start, class, is_protected })
}

/// Gives the cursor of `class` more room, and returns the address for one stack.
fn refill(class: SizeClass) -> io::Result<usize> {
    let (mut classes, cursor, span) = (lock_classes(), &SLABS.cursors[class.index()], class.span());
    if let Some(start) = cursor.take(span) {
        return Ok(start);
    }
    let reserve = reserve_for(classes.iter().map(|class| class.stacks).sum());
    let Class { uncut, stacks } = &mut classes[class.index()];
    let most = (*stacks).max(FEWEST_STACKS_IN_A_SLAB).min(LARGEST_SLAB / span).max(1);
    let part = match uncut.pop() {
        Some(part) => part,
        None => {
            let range = map_slab(most * span, reserve)
                .or_else(|_| map_slab(span, reserve))
                .map_err(|error| out_of_space(&error, span + reserve))?;
            let mapped = Mapped { range: range.clone(), class, older: all_mapped().next() };
            NEWEST_MAPPED.store(Box::into_raw(Box::new(mapped)), Release);
            range
        }
    };
    let count = (part.len() / span).min(most);
    uncut.extend(Some(part.start + count * span..part.end).filter(|rest| !rest.is_empty()));
    *stacks += count;
    let others = u16::try_from(count - 1).expect("a slab holds a few thousand stacks at most");
    cursor.0.store(Cursor::pack(part.start + span, others), Release);
    Ok(part.start)
}

/// Gives back the pages and page tables of `stacks`, which have one class and are sorted by address.
/// Their address space is kept for others: holes would each take one of the process's mappings.
///
/// # Safety
/// Nothing may use their memory again.
pub(crate) unsafe fn release(stacks: &[Stack]) {
    for run in stacks.chunk_by(|lower, upper| lower.usable().end == upper.start) {
        let range = run[0].start..run[run.len() - 1].usable().end;
        // SAFETY: the range holds only these stacks.
        let is_fresh = unsafe { map_afresh(range.clone()) };
        guard::note_removed(run.iter().filter(|stack| stack.is_protected && is_fresh).count());
        let class = &mut lock_classes()[run[0].class.index()];
        class.stacks -= run.len();
        class.uncut.extend(is_fresh.then_some(range));
    }
}

/// Gives back the page tables that neighbouring calls of [`release`] had to leave.
pub(crate) fn join_released(class: SizeClass) {
    let uncut = &mut lock_classes()[class.index()].uncut;
    uncut.sort_unstable_by_key(|part| part.start);
    let join = |run: &[Range<usize>]| {
        let whole = run[0].start..run[run.len() - 1].end;
        // SAFETY: an uncut part holds no stack, and none is cut while we have the lock.
        (run.len() == 1 || unsafe { map_afresh(whole.clone()) }).then_some(whole)
    };
    *uncut = uncut.chunk_by(|lower, upper| lower.end == upper.start).filter_map(join).collect();
}

/// The address space to leave over while there are that many `threads`.
pub(super) fn reserve_for(threads: usize) -> usize {
    (threads + 1).saturating_mul(RESERVED_PER_THREAD).min(RESERVED_ADDRESS_SPACE)
}

pub(super) fn map(length: usize) -> io::Result<MmapMut> {
    MmapOptions::new().len(length).stack().no_reserve_swap().map_anon()
}

/// The slab is never unmapped.
fn map_slab(length: usize, reserve: usize) -> io::Result<Range<usize>> {
    let mut slab = map(length)?;
    drop(map(reserve)?);
    // A huge page would make each touched stack take 2 MiB. A kernel without them refuses.
    let _ = slab.advise(Advice::NoHugePage);
    let start = slab.as_mut_ptr() as usize;
    std::mem::forget(slab);
    Ok(start..start + length)
}

/// Explains the `error` with which the kernel has refused to map `length` bytes.
pub(super) fn out_of_space(error: &io::Error, length: usize) -> io::Error {
    let limit = limits::on_memory(error, length).unwrap_or(
        "the address space is full, or vm.max_map_count or vm.overcommit_memory forbids more; relax those",
    );
    let message = format!(
        "cannot map another stack: {limit}, or ask for smaller stacks with Builder::stack_size"
    );
    io::Error::new(io::ErrorKind::OutOfMemory, message)
}
