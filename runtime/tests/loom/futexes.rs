//! The futex hook's count of the OS threads that wait in the kernel.

use std::rc::Rc;

use crate::kernel_waiters::KernelWaiters;
use crate::sync::atomic::{AtomicU32, Ordering::Relaxed};
use crate::{check, spawn};

/// Only the wake ends the sleep, so loom reports a missed one as a deadlock.
#[test]
fn a_wake_never_skips_the_kernel_while_a_thread_sleeps_there() {
    check(4, || {
        let shared = Rc::new((KernelWaiters::new(), AtomicU32::new(0)));
        let waiter = spawn(&shared, |(waiters, word)| {
            waiters.counting(1, || {
                if word.load(Relaxed) == 0 {
                    loom::thread::park();
                }
            });
        });
        shared.1.store(1, Relaxed);
        if shared.0.count() > 0 {
            waiter.thread().unpark();
        }
        waiter.join().unwrap();
    });
}
