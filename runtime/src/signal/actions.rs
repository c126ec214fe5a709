//! The program's signal actions as it believes them to be, and what the kernel is told instead.
//!
//! | Signal | The kernel has | The table has |
//! |---|---|---|
//! | reserved | our handler | the program's whole action |
//! | any other, with a handler | the wrapper, with the program's flags | the handler and its mask |
//! | any other | the program's action | nothing that counts |

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicU64, AtomicUsize};

use libc::{c_int, sighandler_t};
use nix::unistd::getpid;

use super::dispatch;
use crate::sync::spin::wait_until;
use crate::sys::signals::{self, LAST, bit, bits_of, store_bits};
use crate::task::Pinned;

/// The program's action for one signal. Any handler in it is sound to call for that signal.
pub(super) struct Entry {
    handler: AtomicUsize,
    mask: AtomicU64,
    flags: AtomicI32,
}

static TABLE: [Entry; LAST as usize] = [const {
    Entry {
        handler: AtomicUsize::new(libc::SIG_DFL),
        mask: AtomicU64::new(0),
        flags: AtomicI32::new(0),
    }
}; LAST as usize];

static PREEMPT_SIGNAL: AtomicI32 = AtomicI32::new(0);

/// The process that the table speaks for, once the runtime has started. A child of `vfork` shares
/// the table but not the actions, and must leave it alone. Such a child shares all memory, the usual
/// fork detector included, so only its process id tells it apart.
static OWNER: AtomicI32 = AtomicI32::new(0);

pub(super) fn entry(signal: c_int) -> &'static Entry {
    &TABLE[signal as usize - 1]
}

pub(super) fn preempt_signal() -> c_int {
    PREEMPT_SIGNAL.load(Relaxed)
}

fn is_reserved(signal: c_int) -> bool {
    signal == preempt_signal() || signal == libc::SIGSEGV
}

pub(crate) fn action(handler: sighandler_t, mask: u64, flags: c_int) -> libc::sigaction {
    // SAFETY: all zeros is the default action.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    (action.sa_sigaction, action.sa_flags) = (handler, flags);
    store_bits(&mut action.sa_mask, mask);
    action
}

impl Entry {
    pub(super) fn handler(&self) -> sighandler_t {
        self.handler.load(Acquire)
    }

    pub(super) fn mask(&self) -> u64 {
        self.mask.load(Relaxed)
    }

    pub(super) fn flags(&self) -> c_int {
        self.flags.load(Relaxed)
    }

    pub(super) fn reset_handler(&self) {
        self.handler.store(libc::SIG_DFL, Relaxed);
    }

    fn get(&self) -> libc::sigaction {
        action(self.handler(), self.mask(), self.flags())
    }

    /// # Safety
    /// The handler in `action` must be sound to call whenever this entry's signal comes.
    unsafe fn set(&self, action: &libc::sigaction) {
        self.mask.store(bits_of(&action.sa_mask), Relaxed);
        self.flags.store(action.sa_flags, Relaxed);
        self.handler.store(action.sa_sigaction, Release);
    }
}

/// The action that the kernel has. `None` leaves the error in `errno`.
pub(super) fn kernel_action(signal: c_int) -> Option<libc::sigaction> {
    // SAFETY: no handler is installed.
    unsafe { signals::sigaction(signal, None) }
}

/// Runs `change` alone and with signals blocked, since a handler may change an action too.
fn exclusively<R>(change: impl FnOnce(c_int) -> R) -> R {
    /// The process whose thread holds the lock. After a fork, that thread is gone.
    static HOLDER: AtomicI32 = AtomicI32::new(0);
    let (_pinned, process) = (Pinned::new(), getpid().as_raw());
    let mask = signals::set_mask(signals::ALL);
    let is_foreign = ![0, process].contains(&OWNER.load(Acquire));
    if !is_foreign {
        wait_until(|| HOLDER.swap(process, AcqRel) != process);
    }
    let result = change(process);
    if !is_foreign {
        HOLDER.store(0, Release);
    }
    signals::set_mask(mask);
    result
}

fn wrapper() -> sighandler_t {
    dispatch::on_wrapped as *const () as sighandler_t
}

/// The action for `signal`, as the program sees it.
pub(crate) fn current_action(signal: c_int) -> Option<libc::sigaction> {
    // SAFETY: no handler is installed.
    unsafe { replace_action(signal, None) }
}

/// `sigaction`, as the program sees it. `None` leaves the error in `errno`.
///
/// # Safety
/// The handler in `new` must be sound to call whenever the signal comes.
pub(crate) unsafe fn replace_action(
    signal: c_int,
    new: Option<libc::sigaction>,
) -> Option<libc::sigaction> {
    // SAFETY: each branch installs only the handler in `new`, and only for `signal`.
    exclusively(|process| unsafe {
        if OWNER.load(Relaxed) != process || !(1..=LAST).contains(&signal) {
            signals::sigaction(signal, new.as_ref())
        } else if is_reserved(signal) {
            let old = entry(signal).get();
            new.inspect(|new| entry(signal).set(new));
            Some(old)
        } else {
            replace_wrapped(signal, new)
        }
    })
}

/// # Safety
/// The handler in `new` must be sound to call whenever the signal comes.
unsafe fn replace_wrapped(
    signal: c_int,
    mut new: Option<libc::sigaction>,
) -> Option<libc::sigaction> {
    let before = entry(signal).get();
    if let Some(new) = &mut new
        && ![libc::SIG_DFL, libc::SIG_IGN, wrapper()].contains(&new.sa_sigaction)
    {
        // SAFETY: the caller vouches for this handler and this signal.
        unsafe { entry(signal).set(new) };
        // The wrapper pins the thread, but could be preempted just before or after that.
        *new = action(wrapper(), bits_of(&new.sa_mask) | bit(preempt_signal()), new.sa_flags);
    }
    // SAFETY: `new` now has no handler, or the wrapper, which calls the one in the table.
    let mut old = unsafe { signals::sigaction(signal, new.as_ref()) }?;
    if old.sa_sigaction == wrapper() {
        (old.sa_sigaction, old.sa_mask) = (before.sa_sigaction, before.sa_mask);
    }
    Some(old)
}

/// Has `install` give `signal` a handler behind our back, and wraps that. Returns the handler that the
/// program had before, or `None` for a reserved signal, whose action must stay ours.
pub(crate) fn install_past_hook(
    signal: c_int,
    install: impl FnOnce() -> sighandler_t,
) -> Option<sighandler_t> {
    let before = current_action(signal).filter(|_| !is_reserved(signal))?;
    let returned = install();
    // SAFETY: the handler is the one that the signal has just been given.
    unsafe { replace_action(signal, kernel_action(signal)) };
    Some(if returned == wrapper() { before.sa_sigaction } else { returned })
}

/// Installs the handlers for the reserved signals, and wraps those that the program already has.
pub(super) fn install_handlers(preempt_signal: c_int) {
    exclusively(|process| {
        PREEMPT_SIGNAL.store(preempt_signal, Relaxed);
        OWNER.store(process, Release);
        let flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
        // With all blocked, no handler of the program's can find a preemption request half handled.
        let ours = action(dispatch::on_reserved as *const () as sighandler_t, signals::ALL, flags);
        for signal in (1..=LAST).filter(|&signal| signals::ALL & bit(signal) != 0) {
            let Some(theirs) = kernel_action(signal) else { continue };
            // SAFETY: the program had installed `theirs` for this signal, and `ours` takes any
            // reserved signal.
            unsafe {
                if is_reserved(signal) {
                    entry(signal).set(&theirs);
                    signals::sigaction(signal, Some(&ours));
                } else if ![libc::SIG_DFL, libc::SIG_IGN].contains(&theirs.sa_sigaction) {
                    replace_wrapped(signal, Some(theirs));
                }
            }
        }
    });
}

/// In a forked child, gives the program its own actions back.
pub(crate) fn restore_in_child() {
    if OWNER.swap(0, AcqRel) == 0 {
        return;
    }
    for signal in 1..=LAST {
        let theirs = entry(signal).get();
        let is_wrapped = || kernel_action(signal).is_some_and(|a| a.sa_sigaction == wrapper());
        if is_reserved(signal) || (theirs.sa_sigaction != libc::SIG_DFL && is_wrapped()) {
            // SAFETY: the table holds the handler that the program gave for this signal.
            unsafe { signals::sigaction(signal, Some(&theirs)) };
        }
    }
}
