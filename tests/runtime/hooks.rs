//! Code that blocks through std or another crate parks the green thread, and not its worker.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Condvar, Mutex, OnceLock, RwLock, mpsc};
use std::time::{Duration, Instant};

use fescue::thread;
use testkit::{on_each_runtime, on_runtime, runtime};

/// On one worker that nothing can relieve, so a call that blocks the worker hangs the test.
fn on_cooperative_worker(test: impl FnOnce() + Send) {
    on_runtime(runtime(1).max_spares(0).preemption(false), test);
}

/// Runs `blocker` until it waits, and only then `releaser`.
fn parks_until(blocker: impl FnOnce() + Send, releaser: impl FnOnce()) {
    thread::scope(|s| {
        let blocked = s.spawn(blocker);
        thread::sleep(Duration::from_millis(2));
        assert!(!blocked.is_finished());
        releaser();
    });
}

#[test]
fn stds_locks_park() {
    on_cooperative_worker(|| {
        let (mutex, rwlock, barrier) = (Mutex::new(false), RwLock::new(()), Barrier::new(2));
        let guard = mutex.lock();
        parks_until(|| drop(mutex.lock()), || drop(guard));
        let guard = rwlock.read();
        parks_until(|| drop(rwlock.write()), || drop(guard));
        let guard = rwlock.write();
        parks_until(|| drop(rwlock.read()), || drop(guard));
        parks_until(|| _ = barrier.wait(), || _ = barrier.wait());
        let changed = Condvar::new();
        parks_until(
            || drop(changed.wait_timeout_while(mutex.lock().unwrap(), Duration::MAX, |set| !*set)),
            || {
                *mutex.lock().unwrap() = true;
                changed.notify_one();
            },
        );
    });
}

#[test]
fn once_lock_and_stdout_park() {
    on_cooperative_worker(|| {
        let once = OnceLock::new();
        parks_until(|| assert_eq!(once.wait(), &5), || once.set(5).unwrap());
        let stdout = std::io::stdout().lock();
        parks_until(|| drop(std::io::stdout().lock()), || drop(stdout));
    });
}

#[test]
fn channels_park() {
    on_cooperative_worker(|| {
        let (send, receive) = mpsc::sync_channel(0);
        parks_until(|| send.send(1).unwrap(), || assert_eq!(receive.recv(), Ok(1)));
        let (send, receive) = crossbeam_channel::bounded(1);
        parks_until(|| assert_eq!(receive.recv(), Ok(2)), || send.send(2).unwrap());
    });
}

#[test]
fn parking_lots_locks_park_and_time_out() {
    on_cooperative_worker(|| {
        let mutex = parking_lot::Mutex::new(());
        let guard = mutex.lock();
        let start = Instant::now();
        assert!(mutex.try_lock_for(Duration::from_millis(2)).is_none());
        assert!(start.elapsed() >= Duration::from_millis(2));
        parks_until(
            || assert!(mutex.try_lock_for(Duration::from_secs(1000)).is_some()),
            || drop(guard),
        );
    });
}

#[test]
fn every_way_to_sleep_or_yield_lets_others_run() {
    const MILLISECOND: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 1_000_000 };
    let pauses: [fn(); 6] = [
        std::thread::yield_now,
        || std::thread::sleep(Duration::from_millis(1)),
        || std::thread::park_timeout(Duration::from_millis(1)),
        || assert_eq!(unsafe { libc::usleep(1000) }, 0),
        || assert_eq!(unsafe { libc::sleep(1) }, 0),
        || assert_eq!(unsafe { libc::nanosleep(&MILLISECOND, std::ptr::null_mut()) }, 0),
    ];
    on_cooperative_worker(|| {
        for pause in pauses {
            let other = thread::spawn(|| ());
            while !other.is_finished() {
                pause();
            }
        }
    });
}

#[test]
fn bad_arguments_get_the_kernels_errors() {
    on_each_runtime(|| {
        let error = || std::io::Error::last_os_error().raw_os_error().unwrap();
        let (word, wait) = (AtomicU32::new(1), libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG);
        let futex = |expected: u32, tv_nsec| {
            let timeout = libc::timespec { tv_sec: 0, tv_nsec };
            (
                unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), wait, expected, &timeout) },
                error(),
            )
        };
        assert_eq!(futex(0, 0), (-1, libc::EAGAIN));
        assert_eq!(futex(1, 1000), (-1, libc::ETIMEDOUT));
        assert_eq!(futex(1, -1), (-1, libc::EINVAL));
        let negative = libc::timespec { tv_sec: -1, tv_nsec: 0 };
        assert_eq!(
            (unsafe { libc::nanosleep(&negative, std::ptr::null_mut()) }, error()),
            (-1, libc::EINVAL)
        );
        assert_eq!((unsafe { libc::syscall(libc::SYS_close, -1) }, error()), (-1, libc::EBADF));
    });
}

#[test]
fn a_wake_reaches_and_counts_green_and_os_waiters() {
    let word = AtomicU32::new(0);
    let futex = |operation: i32, value: i32| unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            operation | libc::FUTEX_PRIVATE_FLAG,
            value,
            0usize,
        )
    };
    on_each_runtime(|| {
        let wait = || assert_eq!(futex(libc::FUTEX_WAIT, 0), 0);
        thread::scope(|green| {
            (0..3).for_each(|_| drop(green.spawn(wait)));
            std::thread::scope(|os| {
                (0..3).for_each(|_| drop(os.spawn(wait)));
                let mut woken = 0;
                while woken < 6 {
                    thread::sleep(Duration::from_millis(1));
                    let now = futex(libc::FUTEX_WAKE, 2);
                    assert!((0..=2).contains(&now));
                    woken += now;
                }
                assert_eq!(woken, 6);
            });
        });
    });
}

#[test]
fn stds_locks_exclude_green_and_os_threads_under_preemption() {
    on_each_runtime(|| {
        let (mutex, rwlock, inside) = (Mutex::new(0), RwLock::new(0), AtomicBool::new(false));
        let reads = AtomicUsize::new(0);
        let work = || {
            for _ in 0..3000 {
                *mutex.lock().unwrap() += 1;
                let mut writer = rwlock.write().unwrap();
                assert!(!inside.swap(true, SeqCst));
                *writer += 1;
                inside.store(false, SeqCst);
                drop(writer);
                let _reader = rwlock.read().unwrap();
                reads.fetch_add(usize::from(!inside.load(SeqCst)), SeqCst);
            }
        };
        thread::scope(|green| {
            (0..20).for_each(|_| drop(green.spawn(work)));
            std::thread::scope(|os| (0..2).for_each(|_| drop(os.spawn(work))));
        });
        assert_eq!(
            [*mutex.lock().unwrap(), *rwlock.read().unwrap(), reads.into_inner()],
            [66_000; 3]
        );
    });
}
