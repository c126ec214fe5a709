//! With nobody to wait for or to wake, the protocols stay out of the runtime.

use crate::check;
use crate::raw::channel::RawChannel;
use crate::raw::condvar::RawCondvar;
use crate::raw::deadline::Deadline::{self, Never};
use crate::raw::mutex::RawMutex;
use crate::raw::rwlock::{RawRwLock, RwLockPolicy};
use crate::raw::semaphore::RawSemaphore;
use crate::shim::{LONG, expire_timeouts, take_calls};

#[test]
fn nothing_waits_or_wakes_even_after_a_waiter_has_timed_out() {
    check(0, || {
        let (mutex, condvar) = (RawMutex::new(), RawCondvar::new());
        let (semaphore, channel) = (RawSemaphore::new(0), RawChannel::new(1));
        let rwlock = RawRwLock::new(RwLockPolicy::Fair);
        expire_timeouts();
        assert!(!condvar.wait(&mut Deadline::after(LONG), || {}));
        assert!(!semaphore.acquire(1, &mut Deadline::after(LONG)));
        assert!(channel.receive(&mut Deadline::after(LONG)).is_err());
        take_calls();

        // SAFETY: each lock is taken just before it is released.
        unsafe {
            mutex.lock_internal();
            mutex.unlock();
            rwlock.write(&mut Never);
            rwlock.unlock_write(false);
            rwlock.read(&mut Never);
            rwlock.unlock_read();
        }
        condvar.notify(1);
        condvar.notify(usize::MAX);
        assert!(semaphore.release(1) && semaphore.acquire(1, &mut Never));
        assert!(channel.send((), &mut Never).is_ok() && channel.receive(&mut Never).is_ok());
        assert_eq!(take_calls(), 0);
    });
}
