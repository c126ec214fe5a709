//! Signal masks, as the kernel has them, with one bit for each signal; and sending and handling.

use std::ffi::c_void;

use libc::c_int;

use super::next::NextDefinition;
use crate::arch::syscall;

/// glibc's signal for making every thread follow a `setuid`. Blocking it would hang that call.
pub(crate) const SETXID: c_int = 33;
/// glibc's signal for cancelling a thread.
pub(crate) const CANCEL: c_int = 32;
pub(crate) const LAST: c_int = 64;

/// Every signal that a program may block.
pub(crate) const ALL: u64 = !(bit(SETXID) | bit(CANCEL));

pub(crate) const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

pub(crate) fn bits_of(set: &libc::sigset_t) -> u64 {
    // SAFETY: the set is an array of words, of which the kernel uses the first.
    unsafe { std::ptr::from_ref(set).cast::<u64>().read() }
}

pub(crate) fn store_bits(set: &mut libc::sigset_t, bits: u64) {
    // SAFETY: the set is an array of words, and is borrowed exclusively.
    unsafe { std::ptr::from_mut(set).cast::<u64>().write(bits) }
}

fn change_mask(how: c_int, bits: u64) -> u64 {
    let mut before: u64 = 0;
    let arguments =
        [how as usize, &raw const bits as usize, &raw mut before as usize, size_of::<u64>()];
    // SAFETY: both pointers are to our own words.
    unsafe { syscall(libc::SYS_rt_sigprocmask, arguments) };
    before
}

pub(crate) fn mask() -> u64 {
    change_mask(libc::SIG_BLOCK, 0)
}

/// Returns the mask as it was.
pub(crate) fn set_mask(bits: u64) -> u64 {
    change_mask(libc::SIG_SETMASK, bits)
}

/// Returns the mask as it was.
pub(crate) fn unblock(bits: u64) -> u64 {
    change_mask(libc::SIG_UNBLOCK, bits)
}

/// Sends `signal` to an OS thread of this process, with `cookie` as its value.
pub(crate) fn send(os_thread: c_int, signal: c_int, cookie: usize) -> bool {
    /// The word of the description that holds the value, behind the codes and the sender.
    const VALUE: usize = 3;
    // SAFETY: all zeros is a valid description.
    let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
    (info.si_signo, info.si_code) = (signal, libc::SI_QUEUE);
    // SAFETY: the word lies in it.
    unsafe { (&raw mut info).cast::<usize>().add(VALUE).write(cookie) };
    let arguments = [
        nix::unistd::getpid().as_raw() as usize,
        os_thread as usize,
        signal as usize,
        &raw const info as usize,
    ];
    // SAFETY: the kernel only reads `info`.
    unsafe { syscall(libc::SYS_rt_tgsigqueueinfo, arguments) == 0 }
}

pub(super) static SIGACTION: NextDefinition = NextDefinition::new(c"sigaction");

/// libc's `sigaction`, past our hook. Returns the action as it was; `None` leaves the error in `errno`.
///
/// # Safety
/// The handler in `new` must be sound to call whenever the signal comes.
pub(crate) unsafe fn sigaction(
    signal: c_int,
    new: Option<&libc::sigaction>,
) -> Option<libc::sigaction> {
    type Function =
        unsafe extern "C" fn(c_int, Option<&libc::sigaction>, &mut libc::sigaction) -> c_int;
    // SAFETY: that is the function's signature, and all zeros is the default action.
    unsafe {
        let mut old: libc::sigaction = std::mem::zeroed();
        let call = std::mem::transmute::<*mut c_void, Function>(SIGACTION.get());
        (call(signal, new, &mut old) == 0).then_some(old)
    }
}

/// The stack that the kernel's own frames take if every signal interrupts another's handler. One
/// frame holds all the processor's registers, so its size is asked for.
pub(crate) fn room_for_frames() -> usize {
    const SC_MINSIGSTKSZ: c_int = 249;
    // SAFETY: the call accepts any number.
    let frame = unsafe { libc::sysconf(SC_MINSIGSTKSZ) };
    LAST as usize * usize::try_from(frame).unwrap_or(0).max(libc::MINSIGSTKSZ)
}
