//! A timer that keeps failing one OS thread's blocking calls with `EINTR`.
//!
//! Its signal is a real-time one that has no handler. The preemption signal will not do, since calls
//! restart after it.

use libc::{c_int, pthread_t};

use super::clock::to_timespec;
use super::{Nanos, signals};
use crate::arch::syscall;

/// Time for a call to begin, or to finish without waiting.
const FIRST_DELAY: Nanos = 20_000;
const PERIOD: Nanos = 1_000_000;

extern "C" fn ignore(_: c_int) {}

/// Chosen afresh for each timer, since the program may reset or take a signal at any time.
fn choose_signal() -> Option<c_int> {
    let handler = ignore as *const () as usize;
    // SAFETY: all zeros is a valid action, and the handler does nothing.
    let take = |&signal: &c_int| unsafe {
        let action = libc::sigaction {
            sa_sigaction: handler,
            sa_flags: libc::SA_ONSTACK,
            ..std::mem::zeroed()
        };
        match signals::sigaction(signal, None).map(|old| old.sa_sigaction) {
            Some(libc::SIG_DFL) => signals::sigaction(signal, Some(&action)).is_some_and(|old| {
                let is_free = [libc::SIG_DFL, handler].contains(&old.sa_sigaction);
                if !is_free {
                    // The program has just taken it.
                    signals::sigaction(signal, Some(&old));
                }
                is_free
            }),
            old => old == Some(handler),
        }
    };
    // Programs count from either end, and an emulator may lack the last few.
    let (first, last) = (libc::SIGRTMIN(), libc::SIGRTMAX());
    let middle = first.midpoint(last);
    let all = || (first..=middle).rev().chain(middle + 1..=last);
    // A blocked one may be meant for `sigwait`.
    let blocked = signals::mask();
    all().filter(|&signal| blocked & signals::bit(signal) == 0).chain(all()).find(take)
}

pub(crate) struct Interrupter {
    timer: c_int,
    signal: c_int,
}

impl Interrupter {
    /// `None` if there is no free signal, or the kernel refuses a timer. May change `errno`.
    ///
    /// # Safety
    /// `os_thread` must not have ended.
    pub(crate) unsafe fn new(os_thread: pthread_t) -> Option<Interrupter> {
        let (mut clock, mut timer): (libc::clockid_t, c_int) = (0, 0);
        // SAFETY: the thread is alive, all zeros is a valid event, and each pointer is to our own variable.
        unsafe {
            (libc::pthread_getcpuclockid(os_thread, &mut clock) == 0).then_some(())?;
            let mut event: libc::sigevent = std::mem::zeroed();
            // The number of a thread's clock holds its id.
            (event.sigev_notify, event.sigev_notify_thread_id) =
                (libc::SIGEV_THREAD_ID, !(clock >> 3));
            event.sigev_signo = choose_signal()?;
            let arguments = [
                libc::CLOCK_MONOTONIC as usize,
                &raw const event as usize,
                &raw mut timer as usize,
            ];
            (syscall(libc::SYS_timer_create, arguments) == 0)
                .then(|| Interrupter { timer, signal: event.sigev_signo })
        }
    }

    pub(crate) fn signal_bit(&self) -> u64 {
        signals::bit(self.signal)
    }

    pub(crate) fn start_after(&self, delay: Nanos) {
        let times = libc::itimerspec {
            it_value: to_timespec(delay.max(FIRST_DELAY)),
            it_interval: to_timespec(PERIOD),
        };
        // SAFETY: the kernel only reads the times.
        unsafe {
            syscall(libc::SYS_timer_settime, [self.timer as usize, 0, &raw const times as usize])
        };
    }
}

impl Drop for Interrupter {
    fn drop(&mut self) {
        // SAFETY: the call takes no pointer.
        unsafe { syscall(libc::SYS_timer_delete, [self.timer as usize]) };
    }
}
