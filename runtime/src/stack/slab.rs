//! Slabs: the mappings that stacks of one size are cut from, and the error when no more can be had.

use std::io;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use memmap2::{Advice, MmapMut, MmapOptions};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::SizeClass;
use super::guard::Guards;
use crate::tuning::{FEWEST_STACKS_IN_A_SLAB, LARGEST_SLAB, RESERVED_ADDRESS_SPACE};

struct Slabs {
    /// For each class, the part of its latest slab that is not cut yet, and how many are cut.
    classes: [(Range<usize>, usize); SizeClass::COUNT],
    guards: Guards,
}

static SLABS: Mutex<Slabs> =
    Mutex::new(Slabs { classes: [const { (0..0, 0) }; SizeClass::COUNT], guards: Guards::new() });

/// Returns the start of a new stack's guard, and how many of its class were cut before it.
pub(super) fn cut(class: SizeClass) -> io::Result<(usize, usize)> {
    let mut slabs = SLABS.lock().unwrap_or_else(PoisonError::into_inner);
    let span = class.span();
    let (mut uncut, serial) = slabs.classes[class.index()].clone();
    if uncut.is_empty() {
        let count = serial.max(FEWEST_STACKS_IN_A_SLAB).min(LARGEST_SLAB / span).max(1);
        uncut = map_slab(count * span).or_else(|_| map_slab(span))?;
        slabs.classes[class.index()].0 = uncut.clone();
    }
    // SAFETY: the uncut part of a slab is mapped, starts at a page, and has never been used.
    unsafe { slabs.guards.install(uncut.start) }?;
    slabs.classes[class.index()] = (uncut.start + span..uncut.end, serial + 1);
    Ok((uncut.start, serial))
}

pub(super) fn map(length: usize) -> io::Result<MmapMut> {
    MmapOptions::new().len(length).stack().no_reserve_swap().map_anon().map_err(|_| out_of_space())
}

/// The slab is never unmapped.
fn map_slab(length: usize) -> io::Result<Range<usize>> {
    let mut slab = map(length)?;
    drop(map(RESERVED_ADDRESS_SPACE)?);
    // A huge page would make each touched stack take 2 MiB. A kernel without them refuses.
    let _ = slab.advise(Advice::NoHugePage);
    let start = slab.as_mut_ptr() as usize;
    std::mem::forget(slab);
    Ok(start..start + length)
}

pub(super) fn out_of_space() -> io::Error {
    let is_limited = |resource| getrlimit(resource).is_ok_and(|(soft, _)| soft != RLIM_INFINITY);
    let limit = if is_limited(Resource::RLIMIT_AS) {
        "the limit on address space (RLIMIT_AS, `ulimit -v`) is reached; raise it"
    } else if is_limited(Resource::RLIMIT_DATA) {
        "the limit on data (RLIMIT_DATA, `ulimit -d`) is reached; raise it"
    } else {
        "the address space is full, or vm.max_map_count or vm.overcommit_memory forbids more; \
         relax those"
    };
    let message = format!(
        "cannot map another stack: {limit}, or ask for smaller stacks with Builder::stack_size"
    );
    io::Error::new(io::ErrorKind::OutOfMemory, message)
}
