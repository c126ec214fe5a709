//! Each test has a process to itself, since deadlocked threads never go away.

use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use fescue::inspect::{self, Deadlock};
use fescue::sync::monitor::{Condition, Discipline, Monitor};
use fescue::sync::{Arc, Barrier, Condvar, Mutex, PriorityMutex, RwLock, Semaphore, channel};
use fescue::thread::{self, Builder, JoinHandle};
use testkit::{Child, Ending, green_only, isolated};

use crate::scans::{PAUSE, during_two_scans, sleep_through_scans};

fn reports() -> Receiver<Deadlock> {
    let (report, reports) = mpsc::channel();
    inspect::on_deadlock(move |deadlock| report.send(deadlock.clone()).unwrap());
    reports
}

fn named(name: &str, body: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    let green = green_only();
    let checked = move || {
        assert_eq!(thread::is_green(), green);
        body()
    };
    Builder::new().name(name.into()).spawn(checked).unwrap()
}

fn names(deadlock: &Deadlock) -> Vec<&str> {
    let mut names: Vec<_> =
        deadlock.threads().iter().map(|thread| thread.name().unwrap()).collect();
    names.sort();
    names
}

fn relock() {
    let lock = Mutex::new(());
    let _both = (lock.lock(), lock.lock());
}

const SECOND_LOCK_LINE: u32 = line!() + 9;

fn lock_in_opposite_orders() -> [JoinHandle<()>; 2] {
    let shared = Arc::new(([Mutex::new(()), Mutex::new(())], Barrier::new(2)));
    [("left", 0), ("right", 1)].map(|(name, first)| {
        let shared = shared.clone();
        named(name, move || {
            let _first = shared.0[first].lock();
            shared.1.wait();
            let _second = shared.0[1 - first].lock();
        })
    })
}

#[test]
fn a_cycle_is_reported_once_with_lines_and_holders_while_other_threads_are_busy() {
    isolated(|| {
        let reports = reports();
        for _ in 0..3 {
            thread::spawn(|| {
                loop {
                    std::hint::spin_loop()
                }
            });
        }
        lock_in_opposite_orders();
        let deadlock = reports.recv().unwrap();
        assert!(deadlock.is_cycle());
        assert_eq!(names(&deadlock), ["left", "right"]);
        for (thread, other) in
            [(0, 1), (1, 0)].map(|(a, b)| (&deadlock.threads()[a], &deadlock.threads()[b]))
        {
            let wait = thread.wait().unwrap();
            assert_eq!((wait.kind(), wait.holder()), ("Mutex", Some(other.id())));
            assert_eq!(
                wait.location().map(|at| (at.file(), at.line())),
                Some((file!(), SECOND_LOCK_LINE))
            );
            assert_eq!(thread.spawned_at().unwrap().file(), file!());
        }
        // The scans that find these see the first cycle too.
        for name in ["second", "third"] {
            named(name, relock);
            assert_eq!(names(&reports.recv().unwrap()), [name]);
        }
    });
}

#[test]
fn a_thread_that_relocks_is_reported_for_each_kind_of_lock() {
    isolated(|| {
        let reports = reports();
        macro_rules! relock {
            ($lock:expr, $first:ident, $second:ident) => {
                named(stringify!($lock), || {
                    let lock = $lock;
                    let _both = (lock.$first(), lock.$second());
                });
                let deadlock = reports.recv().unwrap();
                assert_eq!(names(&deadlock), [stringify!($lock)]);
                assert!(deadlock.to_string().contains("waits for itself"));
            };
        }
        relock!(Mutex::new(0), lock, lock);
        relock!(PriorityMutex::new(0), lock, lock);
        relock!(RwLock::new(0), write, write);
        relock!(RwLock::new(1), write, read);
        relock!(Monitor::new(Discipline::Mesa, 0), enter, enter);
    });
}

#[test]
fn a_cycle_through_a_join_or_a_scope_is_reported() {
    isolated(|| {
        static LOCKS: [Mutex<()>; 2] = [const { Mutex::new(()) }; 2];
        let reports = reports();
        named("joiner", || {
            let _held = LOCKS[0].lock();
            named("joined", || drop(LOCKS[0].lock())).join().unwrap();
        });
        assert_eq!(names(&reports.recv().unwrap()), ["joined", "joiner"]);
        named("owner", || {
            let _held = LOCKS[1].lock();
            thread::scope(|s| {
                s.spawn(thread::park);
                Builder::new()
                    .name("member".into())
                    .spawn_scoped(s, || drop(LOCKS[1].lock()))
                    .unwrap();
            });
        });
        assert_eq!(names(&reports.recv().unwrap()), ["member", "owner"]);
    });
}

#[test]
fn a_cycle_through_a_monitors_condition_is_reported() {
    isolated(|| {
        static LOCK: Mutex<()> = Mutex::new(());
        static MONITOR: Monitor<()> = Monitor::new(Discipline::Hoare, ());
        let reports = reports();
        named("waiter", || {
            let (_held, mut inside) = (LOCK.lock(), MONITOR.enter());
            named("signaller", || drop((MONITOR.enter(), LOCK.lock())));
            inside.wait(Condition::named("ready"));
        });
        let deadlock = reports.recv().unwrap();
        assert_eq!(names(&deadlock), ["signaller", "waiter"]);
        assert!(deadlock.to_string().contains("waits for 'ready' at tests/"), "{deadlock}");
    });
}

fn assert_aborted_with(ending: &Ending, parts: &[&str]) {
    assert_eq!(ending.status.signal(), Some(libc::SIGABRT), "{ending:?}");
    assert!(parts.iter().all(|part| ending.stderr.contains(part)), "{}", ending.stderr);
}

fn aborting(case: &str) -> Child {
    Child::new(case).env("FESCUE_ON_DEADLOCK", "abort")
}

#[test]
fn the_report_goes_to_stderr_after_the_runtime_has_gone_idle() {
    aborting("idle").run(
        || {
            lock_in_opposite_orders();
            // Not a wait of fescue's, so only the runtime can notice.
            std::thread::sleep(Duration::MAX);
        },
        |ending| {
            assert_aborted_with(
                &ending,
                &["2 threads wait for each other", "'left', spawned at tests/", "held by thread"],
            )
        },
    );
}

#[test]
fn an_os_thread_that_relocks_is_reported_with_no_runtime_at_all() {
    aborting("plain")
        .run(relock, |ending| assert_aborted_with(&ending, &["waits for itself", "an OS thread"]));
}

#[test]
fn off_reports_nothing_and_a_bad_value_is_refused() {
    Child::new("off").env("FESCUE_ON_DEADLOCK", "off").passes(|| {
        let reports = reports();
        lock_in_opposite_orders();
        // No scan is to run, so this can only wait as long as several would take.
        assert!(reports.recv_timeout(Duration::from_millis(800)).is_err());
    });
    Child::new("bad").env("FESCUE_ON_DEADLOCK", "panic").passes(|| {
        let error = Builder::new().spawn(|| ()).unwrap_err().to_string();
        assert!(
            error.contains("FESCUE_ON_DEADLOCK") && error.contains("report, abort or off"),
            "{error}"
        );
    });
}

/// Leaves three threads waiting, and returns what would let them go.
fn three_waiters() -> ([JoinHandle<()>; 3], impl FnOnce() + Send) {
    static PERMITS: Semaphore = Semaphore::new(0);
    static FLAG: (Mutex<bool>, Condvar) = (Mutex::new(false), Condvar::new());
    let (send, receive) = channel::unbounded::<()>();
    let waiters = [
        named("a", || PERMITS.wait()),
        named("b", || drop(FLAG.1.wait_while(FLAG.0.lock().unwrap(), |set| !*set))),
        named("c", move || _ = receive.recv()),
    ];
    let release = move || {
        PERMITS.post();
        *FLAG.0.lock().unwrap() = true;
        FLAG.1.notify_all();
        drop(send);
    };
    (waiters, release)
}

fn join_all(waiters: [JoinHandle<()>; 3]) {
    waiters.into_iter().for_each(|waiter| waiter.join().unwrap());
}

#[test]
fn a_program_in_which_every_thread_waits_is_reported() {
    aborting("all").with_no_other_thread().run(
        || {
            let (waiters, _release) = three_waiters();
            join_all(waiters);
        },
        |ending| {
            assert_aborted_with(
                &ending,
                &["every thread waits", "Semaphore", "Condvar", "channel", "waits to join thread"],
            )
        },
    );
}

#[test]
fn a_wait_that_something_can_still_end_is_no_deadlock() {
    aborting("a sleeping thread").with_no_other_thread().passes(|| {
        let (waiters, release) = three_waiters();
        named("late", || (sleep_through_scans(), release()).1);
        join_all(waiters);
    });
    aborting("an OS thread").with_no_other_thread().passes(|| {
        let (waiters, release) = three_waiters();
        std::thread::spawn(|| (sleep_through_scans(), release()));
        join_all(waiters);
    });
    aborting("a blocked call").with_no_other_thread().passes(|| {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("while sleep {} && echo; do :; done", PAUSE.as_secs_f32())]);
        let mut child = shell.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = child.stdout.take().unwrap();
        let read = move || during_two_scans(|| lines.read_exact(&mut [0]).unwrap());
        named("reader", read).join().unwrap();
        // It ends at its next write to the closed pipe.
        child.wait().unwrap();
    });
    aborting("a signal handler").with_no_other_thread().passes(|| {
        static ALARMS: Semaphore = Semaphore::new(0);
        extern "C" fn post(_: i32) {
            ALARMS.post();
        }
        unsafe { libc::signal(libc::SIGALRM, post as *const () as usize) };
        let wait_for_an_alarm = || {
            let mut timer: libc::itimerval = unsafe { std::mem::zeroed() };
            timer.it_value.tv_usec = PAUSE.subsec_micros().into();
            unsafe { libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &timer, 0usize) };
            ALARMS.wait();
        };
        named("listener", move || during_two_scans(wait_for_an_alarm)).join().unwrap();
    });
}

#[test]
fn a_cycle_with_a_timeout_in_it_is_no_deadlock() {
    aborting("timed").with_no_other_thread().passes(|| {
        let lock = Mutex::new(());
        let _held = lock.lock();
        let time_out = || assert!(lock.lock_timeout(PAUSE).is_err());
        thread::scope(|s| s.spawn(|| during_two_scans(time_out)).join().unwrap());
    });
}

#[test]
fn locks_that_change_hands_quickly_raise_no_alarm() {
    aborting("busy").env("FESCUE_SLICE_US", "100").passes(|| {
        let (locks, stop) = (&[const { Mutex::new(()) }; 4], &AtomicBool::new(false));
        thread::scope(|s| {
            for i in 0..40 {
                s.spawn(move || {
                    while !stop.load(SeqCst) {
                        let _nested =
                            (locks[i % 3].lock(), thread::yield_now(), locks[i % 3 + 1].lock());
                    }
                });
            }
            s.spawn(move || {
                // With no runtime only the scope's owner scans, at intervals that double.
                (0..if thread::is_green() { 2 } else { 1 }).for_each(|_| sleep_through_scans());
                stop.store(true, SeqCst);
            });
        });
    });
}

#[test]
fn a_thread_that_has_left_its_scope_is_not_waited_for_by_it() {
    aborting("left").passes(|| {
        static LOCK: Mutex<()> = Mutex::new(());
        struct Flush;
        impl Drop for Flush {
            fn drop(&mut self) {
                drop(LOCK.lock());
            }
        }
        thread_local!(static FLUSH: Flush = const { Flush });
        let _held = LOCK.lock();
        thread::scope(|s| {
            s.spawn(|| FLUSH.with(|_| assert_eq!(thread::is_green(), green_only())));
            s.spawn(sleep_through_scans);
        });
    });
}
