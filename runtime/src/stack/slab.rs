//! Slabs: the mappings that stacks of one size are cut from, and the error when no more can be had.

use std::io;
use std::ops::Range;
use std::sync::{Mutex, OnceLock, PoisonError};

use memmap2::{Advice, MmapMut, MmapOptions};

use super::guard::{self, Guards};
use super::{SizeClass, Stack};
use crate::sys::limits;
use crate::sys::memory::map_afresh;
use crate::sys::process::PerProcess;
use crate::tuning::{
    FEWEST_STACKS_IN_A_SLAB, LARGEST_SLAB, RESERVED_ADDRESS_SPACE, RESERVED_PER_THREAD,
};

struct Slabs {
    classes: [Class; SizeClass::COUNT],
    guards: Guards,
    last_mapped: Option<&'static Mapped>,
}

#[derive(Default)]
struct Class {
    /// The parts of its slabs that hold no stack.
    uncut: Vec<Range<usize>>,
    stacks: usize,
}

static SLABS: PerProcess<Mutex<Slabs>> = PerProcess::new(|| {
    Mutex::new(Slabs {
        classes: Default::default(),
        guards: Guards::new(),
        last_mapped: all_mapped().last(),
    })
});

/// Every slab, in a chain that a signal handler can read.
struct Mapped {
    range: Range<usize>,
    class: SizeClass,
    next: OnceLock<Box<Mapped>>,
}

static FIRST_MAPPED: OnceLock<Box<Mapped>> = OnceLock::new();

fn all_mapped() -> impl Iterator<Item = &'static Mapped> {
    std::iter::successors(FIRST_MAPPED.get(), |mapped| mapped.next.get()).map(Box::as_ref)
}

/// The usable part of the stack, or of the room for one, in which `address` lies.
pub(crate) fn usable_part_around(address: usize) -> Option<Range<usize>> {
    let Mapped { range, class, .. } =
        all_mapped().find(|mapped| mapped.range.contains(&address))?;
    let start = address - (address - range.start) % class.span();
    Some(Stack { start, class: *class, is_protected: false }.usable())
        .filter(|usable| usable.contains(&address))
}

/// Returns a new stack, and how many others its class has.
pub(super) fn cut(class: SizeClass) -> io::Result<(Stack, usize)> {
    let Slabs { classes, guards, last_mapped } =
        &mut *SLABS.lock().unwrap_or_else(PoisonError::into_inner);
    let reserve = reserve_for(classes.iter().map(|class| class.stacks).sum());
    let (Class { uncut, stacks }, span) = (&mut classes[class.index()], class.span());
    if uncut.is_empty() {
        let count = (*stacks).max(FEWEST_STACKS_IN_A_SLAB).min(LARGEST_SLAB / span).max(1);
        let range = map_slab(count * span, reserve)
            .or_else(|_| map_slab(span, reserve))
            .map_err(|error| out_of_space(&error, span + reserve))?;
        let end = last_mapped.map_or(&FIRST_MAPPED, |last| &last.next);
        let new = Box::new(Mapped { range: range.clone(), class, next: OnceLock::new() });
        *last_mapped = Some(end.get_or_init(|| new));
        uncut.push(range);
    }
    let start = uncut.last().expect("there is one now").start;
    // SAFETY: an uncut part of a slab is mapped, starts at a page, and holds only zeros.
    let is_protected = unsafe { guards.install(start) }?;
    uncut.pop_if(|part| {
        part.start += span;
        part.start == part.end
    });
    *stacks += 1;
    Ok((Stack { start, class, is_protected }, *stacks - 1))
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
        let class =
            &mut SLABS.lock().unwrap_or_else(PoisonError::into_inner).classes[run[0].class.index()];
        class.stacks -= run.len();
        class.uncut.extend(is_fresh.then_some(range));
    }
}

/// Gives back the page tables that neighbouring calls of [`release`] had to leave.
pub(crate) fn join_released(class: SizeClass) {
    let slabs: &mut Slabs = &mut SLABS.lock().unwrap_or_else(PoisonError::into_inner);
    let uncut = &mut slabs.classes[class.index()].uncut;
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
