//! `fescue::thread` means what `std::thread` does.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use fescue::thread::{self, Builder};
use testkit::{Child, green_only, in_exact_order, on_each_runtime, on_workers, watchdog};

#[test]
fn a_scope_on_an_os_thread_runs_a_hundred_thousand_threads() {
    watchdog(|| {
        let green = green_only();
        let count = if green { 100_000 } else { 1_000 };
        let total = Mutex::new(0u64);
        thread::scope(|s| {
            for i in 0..count {
                let total = &total;
                s.spawn(move || {
                    assert_eq!(thread::is_green(), green);
                    *total.lock().unwrap() += i;
                });
            }
        });
        assert_eq!(total.into_inner().unwrap(), count * (count - 1) / 2);
    });
}

#[test]
fn join_returns_the_value_whatever_its_alignment() {
    #[repr(align(256))]
    #[derive(Debug, PartialEq)]
    struct Aligned(u8);
    on_each_runtime(|| {
        let captured = Aligned(7);
        let inside = thread::spawn(move || std::hint::black_box(&captured).0);
        let returned = thread::spawn(|| Aligned(9));
        assert_eq!((inside.join().unwrap(), returned.join().unwrap()), (7, Aligned(9)));
    });
}

#[test]
fn a_tree_of_joins_adds_up() {
    fn sum(from: u64, count: u64) -> u64 {
        if count == 1 {
            return from;
        }
        let part = count / 10;
        let children: Vec<_> =
            (0..10).map(|i| thread::spawn(move || sum(from + i * part, part))).collect();
        children.into_iter().map(|child| child.join().unwrap()).sum()
    }
    let leaves = if green_only() { 100_000 } else { 100 };
    on_each_runtime(|| assert_eq!(sum(0, leaves), leaves * (leaves - 1) / 2));
}

#[test]
fn join_runs_a_thread_that_has_not_begun_next() {
    in_exact_order(|| {
        let order = &Mutex::new(Vec::new());
        thread::scope(|s| {
            let mut handles: Vec<_> =
                (0..3).map(|i| s.spawn(move || order.lock().unwrap().push(i))).collect();
            handles.pop().unwrap().join().unwrap();
        });
        assert_eq!(*order.lock().unwrap(), [2, 0, 1]);
    });
}

#[test]
fn yielding_threads_take_turns() {
    in_exact_order(|| {
        let order = &Mutex::new(Vec::new());
        thread::scope(|s| {
            for i in 0..3 {
                s.spawn(move || {
                    for _ in 0..3 {
                        order.lock().unwrap().push(i);
                        thread::yield_now();
                    }
                });
            }
        });
        assert_eq!(*order.lock().unwrap(), [0, 1, 2, 0, 1, 2, 0, 1, 2]);
    });
}

#[test]
fn a_result_is_dropped_once_whoever_lets_go_last() {
    struct Counted(Arc<AtomicUsize>);
    impl Drop for Counted {
        fn drop(&mut self) {
            self.0.fetch_add(1, SeqCst);
        }
    }
    for workers in [1, 2, 8] {
        let drops = Arc::new(AtomicUsize::new(0));
        on_workers(workers, || {
            for i in 0..3000 {
                let result = Counted(drops.clone());
                let handle = thread::spawn(move || result);
                while i % 3 == 0 && !handle.is_finished() {
                    thread::yield_now();
                }
                if i % 3 == 1 {
                    drop(handle.join());
                }
            }
        });
        assert_eq!((drops.load(SeqCst), Arc::strong_count(&drops)), (3000, 1));
    }
}

#[test]
fn is_finished_turns_true_only_when_the_closure_returns() {
    on_each_runtime(|| {
        let (release, released) = mpsc::channel::<()>();
        let handle = thread::spawn(move || released.recv().is_err());
        thread::yield_now();
        assert!(!handle.is_finished());
        drop(release);
        while !handle.is_finished() {
            thread::yield_now();
        }
        assert!(handle.join().unwrap());
    });
}

#[test]
fn every_thread_has_its_own_id_and_its_handle_agrees() {
    on_each_runtime(|| {
        let mut seen = HashSet::from([thread::current().id()]);
        for _ in 0..500 {
            let handle = thread::spawn(|| thread::current().id());
            let outside = handle.thread().id();
            assert_eq!(handle.join().unwrap(), outside);
            assert!(seen.insert(outside));
        }
    });
}

#[test]
fn an_os_thread_has_a_handle_with_its_name() {
    watchdog(|| {
        let named = std::thread::Builder::new().name("plain".into());
        let (first, second) =
            named.spawn(|| (thread::current(), thread::current())).unwrap().join().unwrap();
        assert_eq!((first.name(), first.id()), (Some("plain"), second.id()));
        assert!(!thread::is_green());
    });
}

#[test]
fn a_panic_ends_only_its_thread_and_is_printed_with_its_name() {
    Child::new("panic").run(
        || {
            on_workers(1, || {
                let failing = Builder::new().name("parser".into()).spawn(|| panic!("bad token"));
                let payload = failing.unwrap().join().unwrap_err();
                assert_eq!(payload.downcast_ref::<&str>(), Some(&"bad token"));
                assert_eq!(thread::spawn(thread::panicking).join().ok(), Some(false));
            })
        },
        |ending| {
            ending.assert_passed();
            assert!(ending.stderr.contains("thread 'parser'"), "{}", ending.stderr);
            assert!(ending.stderr.contains("bad token"));
        },
    );
}

#[test]
fn exit_unwinds_silently_with_its_own_payload() {
    Child::new("exit").run(
        || {
            on_workers(1, || {
                let lock = Arc::new(Mutex::new(()));
                let held = lock.clone();
                let leaver = Builder::new().name("leaver".into()).spawn(move || {
                    let _guard = held.lock();
                    thread::exit()
                });
                assert!(leaver.unwrap().join().unwrap_err().is::<thread::Exit>());
                assert!(lock.is_poisoned());
            })
        },
        |ending| {
            ending.assert_passed();
            assert_eq!(ending.stderr, "");
        },
    );
}

#[test]
fn a_scope_panics_for_an_unjoined_panic_only() {
    on_each_runtime(|| {
        assert!(thread::scope(|s| s.spawn(|| thread::exit()).join().is_err()));
        let unjoined = catch_unwind(|| thread::scope(|s| drop(s.spawn(|| thread::exit()))));
        assert_eq!(unjoined.unwrap_err().downcast_ref::<&str>(), Some(&"a scoped thread panicked"));
    });
}

#[test]
fn a_scope_waits_even_if_it_panics_or_a_handle_is_forgotten() {
    on_each_runtime(|| {
        let done = AtomicBool::new(false);
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            thread::scope(|s| {
                std::mem::forget(s.spawn(|| {
                    s.spawn(|| {
                        thread::sleep(Duration::from_millis(5));
                        done.store(true, SeqCst);
                    });
                }));
                thread::exit()
            })
        }));
        assert!(outcome.unwrap_err().is::<thread::Exit>());
        assert!(done.load(SeqCst));
    });
}

#[test]
fn the_park_token_is_kept_but_not_counted() {
    on_each_runtime(|| {
        thread::current().unpark();
        thread::current().unpark();
        thread::park();
        let start = std::time::Instant::now();
        thread::park_timeout(Duration::from_millis(3));
        assert!(start.elapsed() >= Duration::from_millis(3));
    });
}

#[test]
fn a_thread_that_joins_itself_panics() {
    on_workers(2, || {
        let (give, take) = mpsc::channel::<thread::JoinHandle<()>>();
        let (report, reported) = mpsc::channel();
        let handle = thread::spawn(move || {
            let own = take.recv().unwrap();
            report.send(catch_unwind(AssertUnwindSafe(|| own.join())).is_err()).unwrap();
        });
        give.send(handle).unwrap();
        assert!(reported.recv().unwrap());
    });
}

#[test]
#[allow(deprecated)]
fn the_old_names_of_std_are_there_and_an_optional_id_is_one_word() {
    testkit::on_workers(1, || {
        let start = std::time::Instant::now();
        thread::sleep_ms(2);
        thread::park_timeout_ms(3);
        assert!(start.elapsed().as_millis() >= 5);
        assert_eq!(size_of::<Option<thread::ThreadId>>(), 8);
    });
}
