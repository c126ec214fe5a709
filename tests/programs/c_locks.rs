//! The holder of a C lock may be preempted, and its waiters then block their workers.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::UnsafeCell;
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use fescue::thread::{self, Priority};
use testkit::{isolated, on_runtime, runtime};

use crate::spinning::{compute_for, on_threads, sleep_until};

struct Shared<T>(UnsafeCell<T>);

unsafe impl<T> Sync for Shared<T> {}

impl<T> Shared<T> {
    const fn new(value: T) -> Shared<T> {
        Shared(UnsafeCell::new(value))
    }

    fn get(&self) -> *mut T {
        self.0.get()
    }
}

/// Has threads hold a lock for longer than a slice, with spares to hand, too few, and none.
fn holders_are_preempted(lock: impl Fn() -> i32 + Sync, unlock: impl Fn() -> i32 + Sync) {
    for (workers, spares) in [(1, 512), (1, 0), (2, 1)] {
        let count = AtomicUsize::new(0);
        on_runtime(runtime(workers).max_spares(spares), || {
            on_threads(6, |_| {
                for _ in 0..4 {
                    assert_eq!(lock(), 0);
                    let before = count.load(SeqCst);
                    compute_for(600);
                    count.store(before + 1, SeqCst);
                    assert_eq!(unlock(), 0);
                }
            });
        });
        assert_eq!(count.into_inner(), 24);
    }
}

#[test]
fn a_preempted_holder_of_a_mutex_hangs_nobody() {
    let mutex = Shared::new(libc::PTHREAD_MUTEX_INITIALIZER);
    holders_are_preempted(
        || unsafe { libc::pthread_mutex_lock(mutex.get()) },
        || unsafe { libc::pthread_mutex_unlock(mutex.get()) },
    );
}

#[test]
fn a_timed_wait_for_a_preempted_holder_gets_the_mutex() {
    let mutex = Shared::new(libc::PTHREAD_MUTEX_INITIALIZER);
    let never = libc::timespec { tv_sec: 1 << 33, tv_nsec: 0 };
    holders_are_preempted(
        || unsafe { libc::pthread_mutex_timedlock(mutex.get(), &never) },
        || unsafe { libc::pthread_mutex_unlock(mutex.get()) },
    );
}

#[test]
fn mutexes_that_know_their_owner_tell_the_threads_of_one_worker_apart() {
    for (mutex, on_second_lock) in [
        (libc::PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP, 0),
        (libc::PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP, libc::EDEADLK),
    ] {
        let mutex = Shared::new(mutex);
        let lock = || unsafe { libc::pthread_mutex_lock(mutex.get()) };
        let unlock = || unsafe { libc::pthread_mutex_unlock(mutex.get()) };
        holders_are_preempted(
            || lock() | (lock() ^ on_second_lock),
            || unlock() | if on_second_lock == 0 { unlock() } else { 0 },
        );
    }
}

#[test]
fn a_preempted_writer_of_a_rwlock_hangs_nobody() {
    let lock = Shared::new(libc::PTHREAD_RWLOCK_INITIALIZER);
    holders_are_preempted(
        || unsafe { libc::pthread_rwlock_wrlock(lock.get()) },
        || unsafe { libc::pthread_rwlock_unlock(lock.get()) },
    );
}

#[test]
fn a_preempted_holder_of_a_spin_lock_hangs_nobody() {
    let lock = Shared::new(0);
    unsafe { libc::pthread_spin_init(lock.get(), 0) };
    holders_are_preempted(
        || unsafe { libc::pthread_spin_lock(lock.get()) },
        || unsafe { libc::pthread_spin_unlock(lock.get()) },
    );
}

/// Has `count` threads wait for each other in the kernel.
pub fn meet_in_c(count: usize) {
    let barrier: Shared<libc::pthread_barrier_t> = Shared::new(unsafe { std::mem::zeroed() });
    unsafe { libc::pthread_barrier_init(barrier.get(), std::ptr::null(), count as u32) };
    on_threads(count, |_| assert!(unsafe { libc::pthread_barrier_wait(barrier.get()) } <= 0));
}

#[test]
fn waiters_that_are_taken_out_of_their_wait_starve_nobody() {
    on_runtime(runtime(1).max_spares(0), || meet_in_c(10));
}

#[test]
fn a_holder_of_low_priority_gets_past_urgent_waiters_with_no_spare() {
    let mutex = Shared::new(libc::PTHREAD_MUTEX_INITIALIZER);
    let (is_held, waiting) = (AtomicBool::new(false), AtomicUsize::new(0));
    let hold = |meanwhile: &dyn Fn()| unsafe {
        assert_eq!(libc::pthread_mutex_lock(mutex.get()), 0);
        meanwhile();
        assert_eq!(libc::pthread_mutex_unlock(mutex.get()), 0);
    };
    let priorities = [Priority::Low, Priority::Normal, Priority::Normal, Priority::High];
    on_runtime(runtime(1).max_spares(0), || {
        on_threads(priorities.len(), |index| {
            thread::current().set_priority(priorities[index]);
            if index == 0 {
                return hold(&|| {
                    is_held.store(true, SeqCst);
                    while waiting.load(SeqCst) < 3 {}
                });
            }
            sleep_until(|| is_held.load(SeqCst));
            waiting.fetch_add(1, SeqCst);
            hold(&|| assert_eq!(waiting.load(SeqCst), 3));
        });
    });
}

/// The holder of a stream's lock spins inside libc, until the first waiter has come.
#[test]
fn a_holder_that_is_preempted_inside_libc_goes_before_a_crowd_of_waiters() {
    const WAITERS: usize = 400;
    if !testkit::green_only() {
        return;
    }
    let stream = unsafe { libc::fopen(c"/dev/null".as_ptr(), c"w".as_ptr()) } as usize;
    let (begun, waiting) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let (is_locked, gate) = (AtomicBool::new(false), Shared::new(0));
    unsafe extern "C" {
        fn flockfile(stream: usize);
        fn funlockfile(stream: usize);
    }
    unsafe { (libc::pthread_spin_init(gate.get(), 0), libc::pthread_spin_lock(gate.get())) };
    on_runtime(runtime(1).max_spares(0).slice(std::time::Duration::from_millis(1)), || {
        let all_spawned = std::sync::Barrier::new(WAITERS + 1);
        on_threads(WAITERS + 1, |index| {
            all_spawned.wait();
            if index > 0 {
                begun.fetch_add(1, SeqCst);
                while !is_locked.load(SeqCst) {
                    std::hint::spin_loop()
                }
                if waiting.fetch_add(1, SeqCst) == 0 {
                    unsafe { libc::pthread_spin_unlock(gate.get()) };
                }
                return assert_eq!(unsafe { libc::fputc(0, stream as _) }, 0);
            }
            while begun.load(SeqCst) < WAITERS {
                std::hint::spin_loop()
            }
            unsafe { flockfile(stream) };
            is_locked.store(true, SeqCst);
            unsafe { libc::pthread_spin_lock(gate.get()) };
            let went_first = waiting.load(SeqCst);
            unsafe { funlockfile(stream) };
            assert!(went_first < WAITERS / 2, "{went_first} went first");
        });
    });
    unsafe { libc::fclose(stream as _) };
}

/// Once it is told to, takes one C mutex for everything, and dawdles over large blocks.
struct Allocator {
    is_locking: AtomicBool,
    is_held_long: AtomicBool,
    mutex: Shared<libc::pthread_mutex_t>,
}

const LARGE: usize = 77_777;
const HUGE: usize = 777_777;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator {
    is_locking: AtomicBool::new(false),
    is_held_long: AtomicBool::new(false),
    mutex: Shared::new(libc::PTHREAD_MUTEX_INITIALIZER),
};

impl Allocator {
    fn take_lock(&self, layout: Layout) {
        if self.is_locking.load(SeqCst) {
            unsafe { libc::pthread_mutex_lock(self.mutex.get()) };
            match layout.size() {
                LARGE => compute_for(600),
                HUGE => {
                    self.is_held_long.store(true, SeqCst);
                    compute_for(50_000);
                }
                _ => {}
            }
            unsafe { libc::pthread_mutex_unlock(self.mutex.get()) };
        }
    }
}

unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.take_lock(layout);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.take_lock(layout);
        unsafe { System.dealloc(block, layout) }
    }
}

/// No spare can be started meanwhile, since that allocates too.
#[test]
fn a_preempted_holder_of_the_allocators_lock_hangs_nobody() {
    isolated(|| {
        ALLOCATOR.is_locking.store(true, SeqCst);
        for workers in [1, 2] {
            on_runtime(runtime(workers), || {
                on_threads(20, |index| {
                    for _ in 0..3 {
                        let made = thread::spawn(move || black_box(vec![index as u8; LARGE]));
                        assert_eq!(made.join().unwrap()[LARGE - 1], index as u8);
                    }
                });
            });
        }
    });
}

/// The threads `wait` for the holder, in calls that are not futex waits, on a semaphore and a pipe.
fn wait_for_holder_of_allocators_lock(case: &str, wait: fn(*mut libc::sem_t, i32)) {
    const WAITERS: usize = 6;
    testkit::Child::new(case).passes(|| {
        let (semaphore, (reader, mut writer)) =
            (Shared::new(unsafe { std::mem::zeroed() }), std::io::pipe().unwrap());
        let begun = AtomicUsize::new(0);
        ALLOCATOR.is_locking.store(true, SeqCst);
        on_runtime(runtime(1), || {
            thread::scope(|s| {
                for _ in 0..WAITERS {
                    s.spawn(|| {
                        begun.fetch_add(1, SeqCst);
                        sleep_until(|| ALLOCATOR.is_held_long.load(SeqCst));
                        wait(semaphore.get(), std::os::fd::AsRawFd::as_raw_fd(&reader));
                    });
                }
                sleep_until(|| begun.load(SeqCst) == WAITERS);
                let held = black_box(Vec::<u8>::with_capacity(HUGE));
                (0..WAITERS)
                    .for_each(|_| assert_eq!(unsafe { libc::sem_post(semaphore.get()) }, 0));
                std::io::Write::write_all(&mut writer, b"x").unwrap();
                drop(held);
            });
        });
    });
}

#[test]
fn calls_that_cannot_be_interrupted_leave_a_worker_for_the_holder_of_the_allocators_lock() {
    const NEVER: libc::timespec = libc::timespec { tv_sec: 1 << 33, tv_nsec: 0 };
    wait_for_holder_of_allocators_lock("hooked", |semaphore, _| {
        assert_eq!(unsafe { libc::sem_timedwait(semaphore, &NEVER) }, 0)
    });
    wait_for_holder_of_allocators_lock("blocking", |semaphore, _| {
        assert_eq!(thread::blocking(|| unsafe { libc::sem_wait(semaphore) }), 0)
    });
    wait_for_holder_of_allocators_lock("raw", |_, fd| {
        let mut entry = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        while unsafe { libc::syscall(libc::SYS_ppoll, &mut entry, 1, 0usize, 0usize) } != 1 {}
    });
}
