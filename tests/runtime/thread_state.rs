//! What belongs to a thread stays with it, and is fresh in the next one on the same stack.

use std::backtrace::Backtrace;
use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::ffi::c_void;
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use fescue::thread;
use testkit::{Child, green_only, on_each_runtime, on_workers};

/// Runs `body` on more threads than there are workers. Each gets its number and a function that
/// spins until all have called it as often, and until one of them has moved to another worker.
fn under_preemption_and_migration(body: impl Fn(usize, &dyn Fn()) + Sync) {
    for workers in [1, 2, 8] {
        let threads = 2 * workers + 3;
        let (arrived, body) = (&AtomicUsize::new(0), &body);
        let migrated = &AtomicBool::new(workers == 1 || !green_only());
        on_workers(workers, || {
            thread::scope(|s| {
                for number in 0..threads {
                    s.spawn(move || {
                        let first_worker = unsafe { libc::gettid() };
                        body(number, &|| {
                            let round = arrived.fetch_add(1, SeqCst) / threads + 1;
                            while arrived.load(SeqCst) < round * threads || !migrated.load(SeqCst) {
                                migrated
                                    .fetch_or(unsafe { libc::gettid() } != first_worker, SeqCst);
                            }
                        });
                    });
                }
            });
        });
    }
}

#[test]
fn thread_locals_stay_with_their_thread() {
    thread_local! {
        static PLAIN: Cell<usize> = const { Cell::new(77) };
        static SHARED: RefCell<Vec<Rc<usize>>> = const { RefCell::new(Vec::new()) };
    }
    under_preemption_and_migration(|number, mingle| {
        assert_eq!((PLAIN.replace(number), SHARED.with_borrow(Vec::len)), (77, 0));
        let mine = Rc::new(number);
        for count in 1..=5 {
            SHARED.with_borrow_mut(|all| {
                all.push(mine.clone());
                mingle();
                assert_eq!((all.len(), Rc::strong_count(&mine)), (count, count + 1));
            });
            assert_eq!(PLAIN.get(), number);
        }
    });
}

#[test]
fn errno_stays_with_its_thread_and_starts_at_zero() {
    under_preemption_and_migration(|number, mingle| {
        let errno = unsafe { libc::__errno_location() };
        assert!(unsafe { errno.read_volatile() } == 0 || !green_only());
        unsafe { errno.write_volatile(1000 + number as i32) };
        mingle();
        thread::yield_now();
        assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(1000 + number as i32));
    });
}

#[test]
fn the_panic_state_stays_with_its_thread() {
    struct Check<'a>(bool, &'a dyn Fn());
    impl Drop for Check<'_> {
        fn drop(&mut self) {
            self.1();
            assert_eq!(thread::panicking(), self.0);
            self.1();
        }
    }
    under_preemption_and_migration(|number, mingle| {
        let unwinds = number % 2 == 0;
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let _check = Check(unwinds, mingle);
            if unwinds {
                thread::exit();
            }
        }));
        assert_eq!((outcome.is_err(), thread::panicking()), (unwinds, false));
    });
}

#[test]
fn stds_thread_id_is_stable_and_never_reused() {
    let seen = Mutex::new(HashSet::new());
    under_preemption_and_migration(|_, mingle| {
        let id = std::thread::current().id();
        mingle();
        assert_eq!(std::thread::current().id(), id);
        assert!(seen.lock().unwrap().insert(id));
    });
}

#[test]
fn destructors_run_once_before_join_returns_even_those_that_others_register() {
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    struct Counted(fn());
    impl Drop for Counted {
        fn drop(&mut self) {
            thread::yield_now();
            DROPS.fetch_add(1, SeqCst);
            self.0();
        }
    }
    thread_local! {
        static FIRST: Counted = Counted(|| SECOND.with(|_| ()));
        static SECOND: Counted = Counted(|| ());
    }
    on_each_runtime(|| {
        for _ in 0..300 {
            thread::spawn(|| FIRST.with(|_| ())).join().unwrap();
            assert_eq!(DROPS.swap(0, SeqCst), 2);
        }
    });
}

#[test]
fn pthread_keys_are_destroyed_and_cleared() {
    static DESTROYED: AtomicUsize = AtomicUsize::new(0);
    unsafe extern "C" fn destroy(value: *mut c_void) {
        DESTROYED.fetch_add(value as usize, SeqCst);
    }
    // More than the first level holds, and half of them without a destructor.
    let keys: Vec<libc::pthread_key_t> = (0..80)
        .map(|i| {
            let mut key = 0;
            let destructor = (i % 2 == 0).then_some(destroy as unsafe extern "C" fn(_));
            assert_eq!(unsafe { libc::pthread_key_create(&mut key, destructor) }, 0);
            key
        })
        .collect();
    on_each_runtime(|| {
        for _ in 0..50 {
            let set_all = || {
                for &key in &keys {
                    assert!(unsafe { libc::pthread_getspecific(key) }.is_null());
                    unsafe { libc::pthread_setspecific(key, 3 as *const c_void) };
                }
            };
            thread::scope(|s| s.spawn(set_all).join().unwrap());
            assert_eq!(DESTROYED.swap(0, SeqCst), 40 * 3);
        }
    });
}

#[test]
fn libcs_own_state_is_fresh_in_the_next_thread() {
    const GLOBAL: libc::locale_t = usize::MAX as libc::locale_t;
    on_each_runtime(|| {
        let locale =
            unsafe { libc::newlocale(libc::LC_ALL_MASK, c"C".as_ptr(), std::ptr::null_mut()) }
                as usize;
        for _ in 0..20 {
            let dirty = move || unsafe {
                assert!(libc::dlerror().is_null());
                assert_eq!(libc::toupper(i32::from(b'a')), i32::from(b'A'));
                assert!(libc::sched_getcpu() >= 0);
                assert_eq!(libc::uselocale(locale as libc::locale_t), GLOBAL);
                assert!(libc::dlsym(libc::RTLD_DEFAULT, c"no_such_symbol".as_ptr()).is_null());
            };
            thread::spawn(dirty).join().unwrap();
        }
    });
}

#[test]
fn printed_lines_stay_whole() {
    struct Slow;
    impl std::fmt::Display for Slow {
        fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
            let start = std::time::Instant::now();
            while start.elapsed().as_micros() < 300 {}
            f.write_str("-")
        }
    }
    Child::new("print").run(
        || {
            println!();
            under_preemption_and_migration(|n, _| {
                (0..10).for_each(|_| println!("line {n} {Slow} {n}"))
            });
        },
        |ending| {
            ending.assert_passed();
            let lines: Vec<_> =
                ending.stdout.lines().filter(|line| line.starts_with("line ")).collect();
            assert_eq!(lines.len(), 10 * (5 + 7 + 19));
            for line in lines {
                let number = line.split(' ').nth(1).unwrap();
                assert_eq!(line, format!("line {number} - {number}"));
            }
        },
    );
}

#[test]
fn a_backtrace_ends_at_the_threads_first_frame() {
    if !green_only() {
        return;
    }
    #[inline(never)]
    fn landmark() -> String {
        std::hint::black_box(Backtrace::force_capture()).to_string()
    }
    under_preemption_and_migration(|_, mingle| {
        mingle();
        let trace = landmark();
        let mut frames = trace.lines().filter(|line| !line.trim_start().starts_with("at "));
        assert!(trace.contains("landmark"), "{trace}");
        assert!(frames.next_back().unwrap().contains("outermost_frame"), "{trace}");
    });
}
