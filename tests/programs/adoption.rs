//! `std::thread` on green threads.

use std::collections::HashSet;
use std::hint::black_box;
use std::os::unix::thread::JoinHandleExt;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, mpsc};
use std::thread::{self, Builder};

use fescue::thread::is_green;
use testkit::{Child, green_only, isolated, os_threads, runtime, status_kib};

use crate::forks::{in_a_fork, no_os_thread_starts_or_ends};
use crate::spinning::sleep_until;

fn with_variable(value: &str) -> Child {
    Child::new(value).env("FESCUE_STD_THREADS", value)
}

/// Runs `test` after adoption, on `main` and on an adopted thread.
fn adopted(test: fn()) {
    isolated(|| {
        fescue::adopt_std_threads().unwrap();
        test();
        thread::spawn(move || (assert_eq!(is_green(), green_only()), test())).join().unwrap();
    });
}

fn spawns_green() -> bool {
    thread::spawn(is_green).join().unwrap()
}

#[test]
fn only_the_call_or_the_variable_adopts() {
    with_variable("green").passes(|| assert_eq!(spawns_green(), green_only()));
    for value in ["", "os"] {
        with_variable(value).passes(|| {
            assert!(!fescue::thread::spawn(spawns_green).join().unwrap());
            fescue::adopt_std_threads().unwrap();
            assert_eq!(spawns_green(), green_only());
        });
    }
}

#[test]
fn a_bad_setting_is_named() {
    with_variable("blue").run(
        || assert!(!spawns_green()),
        |ending| {
            ending.assert_passed();
            assert!(
                ending.stderr.contains(r#"FESCUE_STD_THREADS is "blue", but accepts green or os"#)
            );
        },
    );
    if green_only() {
        with_variable("green").env("FESCUE_WORKERS", "none").run(
            || {
                assert!(
                    fescue::adopt_std_threads().is_err() && Builder::new().spawn(|| ()).is_err()
                )
            },
            |ending| assert!(ending.stderr.contains("cannot spawn: FESCUE_WORKERS"), "{ending:?}"),
        );
    }
}

#[test]
fn thousands_of_scoped_threads_take_a_few_os_threads() {
    adopted(|| {
        let count = if green_only() { 5000 } else { 50 };
        let all_here = Barrier::new(count);
        let live = || {
            let is_leader = all_here.wait().is_leader();
            assert!(!is_leader || !green_only() || os_threads() < 100);
            all_here.wait();
        };
        thread::scope(|s| (0..count).for_each(|_| drop(s.spawn(live))));
    });
}

#[test]
fn names_stacks_panics_parking_and_destructors_work_as_ever() {
    static DROPPED: AtomicUsize = AtomicUsize::new(0);
    struct Counted;
    impl Drop for Counted {
        fn drop(&mut self) {
            thread::yield_now();
            DROPPED.fetch_add(1, SeqCst);
        }
    }
    thread_local!(static OWN: Counted = const { Counted });
    adopted(|| {
        let life = || {
            OWN.with(|_| black_box(&mut [1u8; 6 << 20]).len());
            thread::park();
            std::panic::resume_unwind(Box::new(thread::current()))
        };
        let handle = Builder::new()
            .name("a name that is long".into())
            .stack_size(16 << 20)
            .spawn(life)
            .unwrap();
        let outside = handle.thread().clone();
        outside.unpark();
        let inside = handle.join().unwrap_err().downcast::<thread::Thread>().unwrap();
        assert_eq!((inside.id(), inside.name()), (outside.id(), Some("a name that is long")));
        assert_eq!(DROPPED.swap(0, SeqCst), 1);
    });
}

#[test]
fn a_pthread_t_is_the_threads_own_until_it_is_joined() {
    adopted(|| {
        let finish = |_| {
            let handle = thread::spawn(|| unsafe { libc::pthread_self() });
            sleep_until(|| handle.is_finished());
            handle
        };
        let handles = Vec::from_iter((0..50).map(finish));
        assert_eq!(HashSet::<_>::from_iter(handles.iter().map(|one| one.as_pthread_t())).len(), 50);
        handles
            .into_iter()
            .for_each(|handle| assert_eq!(handle.as_pthread_t(), handle.join().unwrap()));
    });
}

#[test]
fn libc_can_join_one_in_each_of_its_ways() {
    adopted(|| unsafe {
        let (release, released) = mpsc::channel::<()>();
        let thread = thread::spawn(move || released.recv()).into_pthread_t();
        assert_eq!(libc::pthread_tryjoin_np(thread, null_mut()), libc::EBUSY);
        let mut now = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_REALTIME, &mut now);
        assert_eq!(libc::pthread_timedjoin_np(thread, null_mut(), &now), libc::ETIMEDOUT);
        drop(release);
        assert_eq!(libc::pthread_join(thread, null_mut()), 0);
    });
}

#[test]
fn the_stacks_of_detached_and_of_joined_threads_are_used_again() {
    adopted(|| {
        let before = status_kib("VmSize");
        for round in 0..3000 {
            let (done, is_done) = mpsc::channel::<()>();
            let handle = Builder::new().stack_size(16 << 20).spawn(move || drop(done)).unwrap();
            match round % 3 {
                0 => (drop(handle), is_done.recv().unwrap_err()).0,
                1 => (is_done.recv().unwrap_err(), drop(handle)).1,
                _ => handle.join().unwrap(),
            }
        }
        // A worker's cache may keep a few hundred from other threads.
        assert!(status_kib("VmSize") < before + 900 * (16 << 10));
    });
}

#[test]
fn threads_that_are_not_joined_yet_keep_no_deep_pages() {
    adopted(|| {
        let before = status_kib("VmRSS");
        let handles = Vec::from_iter(
            (0..100).map(|_| thread::spawn(|| black_box(&mut [1u8; 1 << 20]).len())),
        );
        sleep_until(|| {
            handles.iter().all(|one| one.is_finished()) && status_kib("VmRSS") < before + (30 << 10)
        });
    });
}

#[test]
fn c_threads_and_those_that_are_asked_for_stay_os_threads() {
    extern "C" fn report(_: *mut libc::c_void) -> *mut libc::c_void {
        (1 + usize::from(is_green())) as _
    }
    adopted(|| unsafe {
        let (mut attributes, mut thread, mut result) = (std::mem::zeroed(), 0, null_mut());
        libc::pthread_attr_init(&mut attributes);
        assert_eq!(libc::pthread_create(&mut thread, &attributes, report, &raw mut result as _), 0);
        assert_eq!((libc::pthread_join(thread, &mut result), result as usize), (0, 1));
        let outer = fescue::with_os_threads(|| thread::spawn(|| (is_green(), spawns_green())));
        assert_eq!(outer.join().unwrap(), (false, green_only()));
        assert!(
            std::panic::catch_unwind(|| fescue::with_os_threads(|| fescue::thread::exit()))
                .is_err()
        );
        assert_eq!(spawns_green(), green_only());
    });
}

#[test]
fn a_runtime_does_not_wait_for_the_threads_that_a_library_left_running() {
    adopted(|| {
        drop(runtime(1).build().unwrap().run(|| {
            thread::spawn(|| {
                loop {
                    thread::park()
                }
            })
        }))
    });
}

#[test]
fn a_forked_child_adopts_too_and_can_join_and_drop_finished_threads() {
    adopted(|| {
        let mut parents = Some([(); 2].map(|()| thread::spawn(|| 7)));
        sleep_until(|| {
            parents.iter().flatten().all(|one| one.is_finished()) && no_os_thread_starts_or_ends()
        });
        let child = || {
            let [joined, _dropped] = parents.take().unwrap();
            assert_eq!(joined.join().unwrap(), 7);
            (0..10).for_each(|_| assert_eq!(spawns_green(), green_only()));
        };
        assert!(in_a_fork(child).success());
    });
}

#[test]
fn an_overflow_names_the_thread() {
    fn recurse() -> u8 {
        black_box([0u8; 1000])[0] + if black_box(true) { recurse() } else { 0 }
    }
    with_variable("green").run(
        || drop(Builder::new().name("a name that is long".into()).spawn(recurse).unwrap().join()),
        |ending| {
            let expected = if green_only() {
                "green thread 'a name that is long' overflowed"
            } else {
                "overflowed"
            };
            assert!(ending.stderr.contains(expected), "{ending:?}");
        },
    );
}
