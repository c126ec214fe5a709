//! The `syscall` hook, through which std, parking_lot and crossbeam wait on futexes.
//!
//! Green threads wait in the runtime's table, and OS threads in the kernel as ever. A wake from
//! either reaches both, and returns the true count, on which std's `RwLock` relies. OS waiters
//! count themselves, so most wakes need no system call. Only private futexes are hooked.
//!
//! A few other calls need what the hooks of their libc functions do.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, fence};

use libc::{c_int, c_long};
use nix::errno::Errno;

use super::kernel_waiters::KernelWaiters;
use super::sleep::deadline_of;
use super::{alternate_stack, fail, local_statics, starvation};
use crate::arch;
use crate::park::table::{self, BUCKETS, Key, Outcome, Starving};
use crate::scheduler::{self, PreemptSignalBlock};
use crate::sys::{self, NEVER, process};
use crate::task::os_waiters::FOREIGN_WAITERS;
use crate::task::wait_reason::{WaitClass, WaitKind, with_wait_reason};

/// How many OS threads wait in the kernel on the words of each bucket.
static OS_WAITERS: [KernelWaiters; BUCKETS] = [const { KernelWaiters::new() }; BUCKETS];
/// A waiter that is starving also adds this, which is more than there can be threads.
const STARVING: u32 = 1 << 22;

/// Set once the kernel may have waiters on a word that they were not counted under.
static MISCOUNTED: AtomicBool = AtomicBool::new(false);

/// Whether OS waiters go first in the next wake that finds some, so that neither kind starves.
static OS_GOES_FIRST: AtomicBool = AtomicBool::new(false);

static FUTEX: WaitKind = WaitKind { noun: "futex", class: WaitClass::Foreign };

/// The value on which std's `park` waits, and so its channels. Nobody can take that wake-up away.
const STD_PARKED: u32 = u32::MAX;

const SYS_FUTEX_WAITV: c_long = 449;

hooks! {
    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
        let mut _blocked = None;
        match number {
            SYS_FUTEX_WAITV => note_miscount(),
            libc::SYS_gettid => if let Some(id) = local_statics::id_for_guard() { return id },
            libc::SYS_getrandom => _blocked = PreemptSignalBlock::if_on_worker(),
            libc::SYS_pkey_alloc => arch::switch_protection_keys(),
            // SAFETY: the caller vouches for both pointers.
            libc::SYS_sigaltstack if scheduler::is_green() => return unsafe { alternate_stack::replace(a as _, b as _) }.into(),
            _ => {}
        }
        // SAFETY: the caller vouches for the call. An allocator may make one while it starts, when
        // looking up the next definition could allocate.
        let result = unsafe {
            if number == libc::SYS_futex && b as c_int & libc::FUTEX_PRIVATE_FLAG != 0 {
                Futex([a, b, c, d, e, f]).perform()
            } else if syscall::HOOK.next.is_resolved() {
                return syscall::next(number, a, b, c, d, e, f);
            } else {
                arch::syscall(number, [a, b, c, d, e, f])
            }
        };
        if (-4095..0).contains(&result) { fail(-result as c_int) } else { result }
    }
}

/// The arguments of a private futex call: word, operation, value, timeout, second word, bit set.
#[derive(Clone, Copy)]
struct Futex([usize; 6]);

impl Futex {
    fn word(self) -> *const AtomicU32 {
        self.0[0] as *const AtomicU32
    }

    /// # Safety
    /// The arguments must be valid for the kernel's call, as for every method here.
    unsafe fn in_kernel(self) -> c_long {
        let [a, b, c, d, e, f] = self.0;
        // SAFETY: the arguments are valid for the call.
        unsafe {
            if !syscall::HOOK.next.is_interposed() {
                return arch::syscall(libc::SYS_futex, self.0);
            }
            sys::keeping_errno(|| match syscall::next(libc::SYS_futex, a, b, c, d, e, f) {
                -1 => sys::failure(Errno::last_raw()),
                result => result,
            })
        }
    }

    unsafe fn perform(self) -> c_long {
        let operation = self.0[1] as c_int & !libc::FUTEX_PRIVATE_FLAG;
        let bits = self.0[5] as u32;
        // SAFETY: the arguments are valid for the kernel's call.
        unsafe {
            match operation {
                _ if self.word().is_null() || !self.word().is_aligned() => self.in_kernel(),
                libc::FUTEX_WAIT => self.wait(false),
                libc::FUTEX_WAIT_BITSET if bits == u32::MAX => self.wait(true),
                libc::FUTEX_WAKE => self.wake(),
                libc::FUTEX_WAKE_BITSET if bits != 0 => self.wake(),
                libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE | libc::FUTEX_WAKE_OP => {
                    self.on_two_words()
                }
                // Other waits among them, such as those on the wall clock.
                _ => self.in_kernel_counted(false),
            }
        }
    }

    unsafe fn wait(self, is_absolute: bool) -> c_long {
        let may_starve = self.0[2] as u32 != STD_PARKED;
        let starving = may_starve.then(|| starvation::before_wait(self.word().addr())).flatten();
        // SAFETY: the arguments are valid for the kernel's call.
        let result = unsafe { self.wait_as(starving, is_absolute) };
        if result == 0 && may_starve {
            starvation::note_woken(self.word().addr());
        }
        result
    }

    unsafe fn wait_as(self, starving: Option<Starving>, is_absolute: bool) -> c_long {
        // SAFETY: the caller passes a word, and a timeout or null.
        unsafe {
            let deadline = match (self.0[3] as *const libc::timespec).as_ref() {
                _ if !scheduler::can_switch() => None,
                Some(timeout) => deadline_of(timeout, is_absolute),
                None => Some(NEVER),
            };
            let Some(deadline) = deadline else {
                let is_endless = usize::from(self.0[3] == 0 && !scheduler::is_runtime_thread());
                FOREIGN_WAITERS.fetch_add(is_endless, SeqCst);
                let result =
                    self.in_kernel_counted(starving.is_some_and(|starving| starving.is_severe));
                FOREIGN_WAITERS.fetch_sub(is_endless, SeqCst);
                return result;
            };
            let wait = || {
                table::wait(
                    Key::of_hook(self.word()),
                    &*self.word(),
                    self.0[2] as u32,
                    deadline.into(),
                    starving,
                )
            };
            match with_wait_reason(&FUTEX, self.word().addr(), None, None, wait) {
                Outcome::Woken => 0,
                Outcome::Changed => sys::failure(libc::EAGAIN),
                Outcome::TimedOut => sys::failure(libc::ETIMEDOUT),
            }
        }
    }

    unsafe fn in_kernel_counted(self, is_starving: bool) -> c_long {
        let waiters = &OS_WAITERS[Key::of_hook(self.word()).bucket()];
        let weight = if is_starving { STARVING + 1 } else { 1 };
        // SAFETY: the arguments are valid for the kernel's call.
        waiters.counting(weight, || unsafe { self.in_kernel() })
    }

    unsafe fn wake(self) -> c_long {
        let key = Key::of_hook(self.word());
        // First, since its fence also serves for the two flags that are read below.
        let os_waiters = OS_WAITERS[key.bucket()].count();
        if !process::has_green_threads() {
            // SAFETY: the arguments are valid for the kernel's call.
            return unsafe { self.in_kernel() };
        }
        // The kernel wakes one even if it is asked for fewer.
        let most = (self.0[2] as c_int).max(1) as usize;
        let wake_green = |most: usize| table::wake(key, most);
        let wake_os = |most: usize| {
            let mut call = self;
            call.0[2] = most;
            // SAFETY: a wake only names its word.
            let count = unsafe { call.in_kernel() }.max(0) as usize;
            (count, (count > 0 && os_waiters >= STARVING).then_some(starvation::OS_THREAD))
        };
        let (count, starving) = if os_waiters == 0 && !MISCOUNTED.load(Relaxed) {
            wake_green(most)
        } else if OS_GOES_FIRST.fetch_not(Relaxed) {
            wake_in_order(most, wake_os, wake_green)
        } else {
            wake_in_order(most, wake_green, wake_os)
        };
        starvation::after_wake(starving);
        count as c_long
    }

    /// Green waiters on either word are simply woken, which every user of a futex allows for.
    unsafe fn on_two_words(self) -> c_long {
        note_miscount();
        // SAFETY: the arguments are valid for the kernel's call.
        let result = unsafe { self.in_kernel() };
        if result < 0 {
            return result;
        }
        let wake_all =
            |word: usize| table::wake(Key::of_hook(word as *const AtomicU32), usize::MAX).0;
        result + (wake_all(self.0[0]) + wake_all(self.0[4])) as c_long
    }
}

/// Either a waker sees this, or the call that follows sees the waker's change to the word.
fn note_miscount() {
    MISCOUNTED.store(true, Relaxed);
    fence(SeqCst);
}

fn wake_in_order(
    most: usize,
    first: impl FnOnce(usize) -> (usize, Option<Starving>),
    second: impl FnOnce(usize) -> (usize, Option<Starving>),
) -> (usize, Option<Starving>) {
    let (count, starving) = first(most);
    let (more, other) = if count < most { second(most - count) } else { (0, None) };
    (count + more, starving.or(other))
}
