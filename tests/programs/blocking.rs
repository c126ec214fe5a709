//! A call that blocks its worker costs an OS thread, and holds nobody up.

use std::collections::HashSet;
use std::fs::{self, File};
use std::net::ToSocketAddrs;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};

use fescue::thread;
use testkit::{Child, green_only, isolated, on_runtime, os_threads, runtime};

use crate::log;
use crate::scratch::{Scratch, c_path};
use crate::spinning::{beside_spinners, on_threads, sleep_until};

/// Has `count` threads `block`, and calls `release` once a timer finds that all have got there.
pub fn block_and_release(
    count: usize,
    block: impl Fn(usize) + Sync,
    release: impl FnOnce() + Send,
) {
    let arrived = AtomicUsize::new(0);
    thread::scope(|s| {
        s.spawn(|| {
            sleep_until(|| arrived.load(SeqCst) == count);
            release();
        });
        on_threads(count, |index| {
            arrived.fetch_add(1, SeqCst);
            block(index);
        });
    });
}

/// With one worker and no preemption, only a spare can run the next thread.
fn spares_stand_in(count: usize, block: impl Fn(usize) + Sync, release: impl FnOnce() + Send) {
    on_runtime(runtime(1).preemption(false), || block_and_release(count, &block, release));
}

/// A file lock that is held until it is opened.
pub struct Gate(Scratch, File);

impl Gate {
    pub fn shut() -> Gate {
        let scratch = Scratch::new();
        let holder = File::create(scratch.path("lock")).unwrap();
        holder.lock().unwrap();
        Gate(scratch, holder)
    }

    pub fn pass(&self) {
        File::open(self.0.path("lock")).unwrap().lock_shared().unwrap();
    }

    pub fn open(&self) {
        self.1.unlock().unwrap();
    }
}

#[test]
fn a_hundred_threads_block_in_flock_at_once_on_one_worker() {
    let gate = Gate::shut();
    let os_threads = [const { OnceLock::new() }; 100];
    let block = |index: usize| {
        let os_thread = unsafe { libc::gettid() };
        gate.pass();
        os_threads[index].set(os_thread).unwrap();
    };
    spares_stand_in(100, block, || {
        let passed = os_threads.iter().filter_map(OnceLock::get).count();
        gate.open();
        assert_eq!(passed, 0, "the lock did not block");
    });
    let distinct: HashSet<_> = os_threads.iter().filter_map(OnceLock::get).collect();
    assert_eq!(distinct.len(), 100, "each blocks an OS thread of its own");
}

#[test]
fn others_carry_on_during_a_file_read() {
    let scratch = Scratch::new();
    for index in 0..8 {
        assert_eq!(unsafe { libc::mkfifo(c_path(scratch.path(index)).as_ptr(), 0o600) }, 0);
    }
    spares_stand_in(
        8,
        |index| assert_eq!(fs::read(scratch.path(index)).unwrap(), [index as u8]),
        || (0..8).for_each(|index| fs::write(scratch.path(index), [index]).unwrap()),
    );
}

#[test]
fn others_carry_on_during_the_join_of_an_os_thread() {
    let answer = Arc::new(OnceLock::new());
    let join = |_| {
        let answer = answer.clone();
        assert_eq!(std::thread::spawn(move || *answer.wait()).join().unwrap(), 42);
    };
    spares_stand_in(8, join, || answer.set(42).unwrap());
}

#[test]
fn others_carry_on_during_a_wait_on_a_c_condition_variable() {
    static mut MUTEX: libc::pthread_mutex_t = libc::PTHREAD_MUTEX_INITIALIZER;
    static mut CHANGED: libc::pthread_cond_t = libc::PTHREAD_COND_INITIALIZER;
    static mut IS_OPEN: bool = false;
    let wait = |_| unsafe {
        libc::pthread_mutex_lock(&raw mut MUTEX);
        while !(&raw const IS_OPEN).read() {
            assert_eq!(libc::pthread_cond_wait(&raw mut CHANGED, &raw mut MUTEX), 0);
        }
        libc::pthread_mutex_unlock(&raw mut MUTEX);
    };
    spares_stand_in(20, wait, || unsafe {
        libc::pthread_mutex_lock(&raw mut MUTEX);
        IS_OPEN = true;
        libc::pthread_cond_broadcast(&raw mut CHANGED);
        libc::pthread_mutex_unlock(&raw mut MUTEX);
    });
}

#[test]
fn getaddrinfo_answers_many_preempted_threads() {
    beside_spinners(2, || {
        on_threads(40, |port| {
            let mut found = ("localhost", port as u16).to_socket_addrs().unwrap();
            assert!(found.any(|one| one.ip().is_loopback() && one.port() == port as u16));
        });
    });
}

#[test]
fn spares_retire_when_idle_and_are_started_again() {
    isolated(|| {
        let outside = os_threads();
        on_runtime(runtime(1), || {
            for _ in 0..2 {
                let gate = Gate::shut();
                let release = || {
                    // A thread may be preempted just before it blocks.
                    sleep_until(|| os_threads() > outside + 20);
                    gate.open();
                };
                block_and_release(30, |_| gate.pass(), release);
                // The watchdog, the monitor, the thread that starts workers, the worker and the spare in reserve.
                sleep_until(|| os_threads() <= outside + 5);
            }
        });
    });
}

#[test]
fn reaching_the_cap_on_spares_warns_once_and_queues_the_work() {
    if !green_only() {
        return;
    }
    let exhaust_twice = || {
        log::collect();
        let runtime = runtime(1).preemption(false).build().unwrap();
        for _ in 0..2 {
            let (gate, arrived) = (Gate::shut(), AtomicUsize::new(0));
            let pass = |_| {
                arrived.fetch_add(1, SeqCst);
                gate.pass();
            };
            std::thread::scope(|s| {
                s.spawn(|| runtime.run(|| on_threads(10, pass)));
                sleep_until(|| arrived.load(SeqCst) >= 3 && !log::lines_with("WARN").is_empty());
                assert_eq!(arrived.load(SeqCst), 3);
                gate.open();
            });
            assert_eq!(arrived.into_inner(), 10);
        }
        assert_eq!(log::lines_with("all 2 spare workers are in use").len(), 1);
    };
    Child::new("cap").env("FESCUE_MAX_SPARES", "2").run(exhaust_twice, |ending| {
        ending.assert_passed();
        assert_eq!(ending.stderr.matches("raise FESCUE_MAX_SPARES").count(), 1, "{ending:?}");
    });
}

#[test]
fn threads_keep_their_order_while_one_worker_after_another_blocks() {
    const THREADS: usize = 200;
    if !green_only() {
        return;
    }
    let begun = AtomicUsize::new(0);
    on_runtime(runtime(1).preemption(false), || {
        let (gate, places) = (Gate::shut(), Mutex::new(Vec::new()));
        thread::scope(|s| {
            for index in 0..THREADS {
                let (begun, gate, places) = (&begun, &gate, &places);
                let spawn = move || {
                    places.lock().unwrap().push((index, begun.fetch_add(1, SeqCst)));
                    gate.pass();
                };
                thread::without_preemption(|| s.spawn(spawn));
            }
            sleep_until(|| begun.load(SeqCst) == THREADS);
            gate.open();
        });
        let mut late = places.into_inner().unwrap();
        late.retain(|(index, place)| *place > index + THREADS / 2);
        assert_eq!(late, []);
    });
}
