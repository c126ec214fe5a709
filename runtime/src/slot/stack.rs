//! Cuts guarded stacks from large mappings, which take memory only where they are touched.

use std::io;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::context::preemption_room;
use crate::settings::{LARGEST_STACK, check_stack_size};
use crate::sys::raw::{failure, syscall};
use crate::tls::glibc;

const PAGE: usize = 4096;

/// glibc calls `alloca` for up to 64 KiB without touching each page, and must not jump the guard.
const GUARD: usize = 64 * 1024 + PAGE;

/// Linux 6.13's way to guard pages without splitting their mapping.
const MADV_GUARD_INSTALL: usize = 102;

/// The most address space that one mapping takes for stacks not yet needed.
const LARGEST_SLAB: usize = 256 << 20;

/// What stacks leave over, so that running threads can still allocate once `spawn` fails.
const SPARE_ADDRESS_SPACE: usize = 160 << 20;
const SPARE_MAPPINGS: usize = 1500;

/// How much of a vacant stack stays in memory: what most threads touch.
const KEPT_WHEN_TRIMMED: usize = 8 * 1024;

/// For the kernel's frame with every vector register, and a user's handler that we pass on to.
const SIGNAL_STACK: usize = 128 * 1024;

/// A stack size, rounded up to a power of two so that slots can be pooled.
#[derive(Clone, Copy)]
pub(crate) struct SizeClass(u8);

impl SizeClass {
    const SMALLEST: usize = 16 << 10;
    pub(super) const COUNT: usize = (LARGEST_STACK as usize / Self::SMALLEST).ilog2() as usize + 1;

    pub(crate) fn fitting(size: usize) -> io::Result<SizeClass> {
        let size = check_stack_size(size)?;
        Ok(SizeClass((size.max(Self::SMALLEST).next_power_of_two() / Self::SMALLEST).ilog2() as u8))
    }

    pub(crate) fn bytes(self) -> usize {
        Self::SMALLEST << self.0
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        self.0.into()
    }

    /// The address space of one slot.
    fn span(self) -> usize {
        let stagger = super::STAGGER_STEPS * super::CACHE_LINE;
        let extras = preemption_room() + glibc().room_for_block() + stagger;
        GUARD + self.bytes() + extras.next_multiple_of(PAGE)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Stack {
    start: usize,
    class: SizeClass,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Guards {
    Untried,
    Markers,
    /// `mprotect`, which makes two mappings of each stack.
    Protection,
}

struct Slabs {
    /// For each class, the part of its latest mapping that is not cut yet, and how many are cut.
    classes: [(Range<usize>, usize); SizeClass::COUNT],
    guards: Guards,
    protected: usize,
    mapping_limit: usize,
}

static SLABS: Mutex<Slabs> = Mutex::new(Slabs {
    classes: [const { (0..0, 0) }; SizeClass::COUNT],
    guards: Guards::Untried,
    protected: 0,
    mapping_limit: 0,
});

impl Stack {
    /// Makes a stack of zeroed memory, and says how many of its class were made before it.
    pub(super) fn map(class: SizeClass) -> io::Result<(Stack, usize)> {
        let mut slabs = SLABS.lock().unwrap_or_else(PoisonError::into_inner);
        let span = class.span();
        let (mut uncut, serial) = slabs.classes[class.index()].clone();
        if uncut.is_empty() {
            let count = serial.max(8).min(LARGEST_SLAB / span).max(1);
            uncut = map_slab(count * span).or_else(|| map_slab(span)).ok_or_else(out_of_space)?;
            slabs.classes[class.index()].0 = uncut.clone();
        }
        slabs.guard(uncut.start)?;
        slabs.classes[class.index()] = (uncut.start + span..uncut.end, serial + 1);
        Ok((Stack { start: uncut.start, class }, serial))
    }

    #[inline]
    pub(crate) fn class(self) -> SizeClass {
        self.class
    }

    pub(crate) fn guard(self) -> Range<usize> {
        self.start..self.start + GUARD
    }

    pub(super) fn usable(self) -> Range<usize> {
        self.start + GUARD..self.start + self.class.span()
    }

    /// Frees the pages that lie deep below `top`.
    ///
    /// # Safety
    /// Nothing may live on the stack.
    pub(super) unsafe fn trim(self, top: usize) {
        let deep = self.usable().start..(top - KEPT_WHEN_TRIMMED) & !(PAGE - 1);
        // SAFETY: as the caller promised.
        unsafe {
            syscall(libc::SYS_madvise, [deep.start, deep.len(), libc::MADV_DONTNEED as usize])
        };
    }
}

impl Slabs {
    /// Makes the unused pages from `start` a guard.
    fn guard(&mut self, start: usize) -> io::Result<()> {
        if self.guards != Guards::Protection {
            // SAFETY: the pages are unused.
            let result = unsafe { syscall(libc::SYS_madvise, [start, GUARD, MADV_GUARD_INSTALL]) };
            // An emulator may accept the advice and do nothing, so the first guard is tried out.
            if result == 0 && (self.guards == Guards::Markers || is_unreadable(start)) {
                self.guards = Guards::Markers;
                return Ok(());
            } else if result == failure(libc::ENOMEM) {
                return Err(out_of_space());
            }
            self.guards = Guards::Protection;
        }
        let needed = 2 * (self.protected + 1) + SPARE_MAPPINGS;
        if needed > self.mapping_limit {
            self.mapping_limit = mapping_limit();
        }
        if needed > self.mapping_limit || !protect(start, GUARD) {
            return Err(exhausted(format!(
                "{} green threads have used up the mappings that vm.max_map_count allows, since \
                 each guard is a mapping before Linux 6.13; raise it with \
                 `sysctl -w vm.max_map_count=N`, at two mappings a thread",
                self.protected
            )));
        }
        self.protected += 1;
        Ok(())
    }
}

fn mapping_limit() -> usize {
    const KERNEL_DEFAULT: usize = 65_530;
    let text = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    text.trim().parse().unwrap_or(KERNEL_DEFAULT)
}

fn is_unreadable(address: usize) -> bool {
    // SAFETY: the kernel only tries to read a path there, and on success finds it empty.
    unsafe { syscall(libc::SYS_access, [address, 0]) == failure(libc::EFAULT) }
}

fn protect(start: usize, length: usize) -> bool {
    // SAFETY: both callers pass pages that they have mapped and not used.
    unsafe { syscall(libc::SYS_mprotect, [start, length, libc::PROT_NONE as usize]) == 0 }
}

fn map(length: usize) -> Option<usize> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
    // SAFETY: the kernel chooses an unused address.
    let result = unsafe {
        syscall(libc::SYS_mmap, [0, length, access as usize, flags as usize, usize::MAX, 0])
    };
    usize::try_from(result).ok()
}

fn map_slab(length: usize) -> Option<Range<usize>> {
    let spare = map(SPARE_ADDRESS_SPACE + length)?;
    let start = spare + SPARE_ADDRESS_SPACE;
    // SAFETY: both ranges lie in the fresh mapping.
    unsafe {
        syscall(libc::SYS_munmap, [spare, SPARE_ADDRESS_SPACE]);
        syscall(libc::SYS_madvise, [start, length, libc::MADV_NOHUGEPAGE as usize]);
    }
    Some(start..start + length)
}

fn exhausted(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::OutOfMemory, message)
}

fn out_of_space() -> io::Error {
    let is_limited = |resource: libc::__rlimit_resource_t| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: `limit` is writable.
        unsafe { libc::getrlimit(resource, &mut limit) };
        limit.rlim_cur != libc::RLIM_INFINITY
    };
    let limit = if is_limited(libc::RLIMIT_AS) {
        "the limit on address space (RLIMIT_AS, `ulimit -v`) is reached; raise it"
    } else if is_limited(libc::RLIMIT_DATA) {
        "the limit on data (RLIMIT_DATA, `ulimit -d`) is reached; raise it"
    } else {
        "the address space is full, or vm.max_map_count or vm.overcommit_memory forbids more; \
         relax those"
    };
    exhausted(format!(
        "cannot map another stack: {limit}, or ask for smaller stacks with Builder::stack_size"
    ))
}

/// A guarded stack for signal handlers, which is unmapped when dropped.
pub(crate) struct SignalStack(usize);

pub(crate) fn signal_stack() -> io::Result<SignalStack> {
    let stack = SignalStack(map(PAGE + SIGNAL_STACK).ok_or_else(out_of_space)?);
    protect(stack.0, PAGE).then_some(stack).ok_or_else(out_of_space)
}

impl SignalStack {
    /// Runs `work` with this as the calling OS thread's alternate stack.
    pub(crate) fn serve(&self, work: impl FnOnce()) {
        let ours =
            libc::stack_t { ss_sp: (self.0 + PAGE) as *mut _, ss_flags: 0, ss_size: SIGNAL_STACK };
        let mut before = ours;
        // SAFETY: the stack stays mapped until the former one is back; workers do not unwind.
        unsafe { libc::sigaltstack(&ours, &mut before) };
        work();
        // SAFETY: this is what the thread had.
        unsafe { libc::sigaltstack(&before, std::ptr::null_mut()) };
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        // SAFETY: no thread uses it outside `serve`.
        unsafe { syscall(libc::SYS_munmap, [self.0, PAGE + SIGNAL_STACK]) };
    }
}
