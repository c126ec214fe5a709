//! The default runtime, explicit ones, and their settings.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fescue::{Runtime, thread};
use testkit::{Child, green_only, on_runtime, runtime, watchdog};

/// The workers that `count` threads find themselves on while all of them spin at once.
fn workers_under(count: usize) -> HashSet<i32> {
    let (arrived, seen) = (AtomicUsize::new(0), Mutex::new(HashSet::new()));
    thread::scope(|s| {
        for _ in 0..count {
            s.spawn(|| {
                arrived.fetch_add(1, SeqCst);
                while arrived.load(SeqCst) < count {}
                let worker = unsafe { libc::gettid() };
                seen.lock().unwrap().insert(worker);
            });
        }
    });
    seen.into_inner().unwrap()
}

#[test]
fn the_default_runtime_has_a_worker_for_each_core_unless_the_environment_says_otherwise() {
    let cores = thread::available_parallelism().unwrap().get();
    for (value, workers) in [("", cores), (" 5 ", 5)] {
        // With slices of an hour, the threads can all arrive only on a worker each.
        let child = Child::new(workers.to_string() + value).env("FESCUE_WORKERS", value);
        child.env("FESCUE_SLICE_US", "3600000000").env("FESCUE_MAX_SPARES", "0").passes(|| {
            assert_eq!(workers_under(workers).len(), workers);
            assert_eq!(thread::spawn(thread::is_green).join().unwrap(), green_only());
        });
    }
}

#[test]
fn the_slice_comes_from_the_environment() {
    if !green_only() {
        return;
    }
    Child::new("slice").env("FESCUE_SLICE_US", "3600000000").passes(|| {
        on_runtime(Runtime::builder().workers(1).max_spares(0), || {
            let (other, start) = (thread::spawn(|| ()), std::time::Instant::now());
            while start.elapsed() < Duration::from_millis(50) {}
            assert!(!other.is_finished());
        });
    });
}

#[test]
fn a_bad_variable_is_named_with_what_it_accepts() {
    let cases = [
        ("FESCUE_WORKERS", "0", "from 1 to 4096"),
        ("FESCUE_WORKERS", "many", "from 1 to 4096"),
        ("FESCUE_SLICE_US", "1ms", "microseconds from 20"),
        ("FESCUE_MAX_SPARES", "-1", "from 0 to"),
        ("FESCUE_BACKEND", "blue", "green, os or auto"),
    ];
    for (name, value, accepts) in cases {
        Child::new(format!("{name}={value}")).env(name, value).passes(|| {
            let error = thread::Builder::new().spawn(|| ()).unwrap_err();
            assert_eq!(error.kind(), std::io::ErrorKind::InvalidInput);
            assert!(
                [name, value, accepts].iter().all(|part| error.to_string().contains(part)),
                "{error}"
            );
        });
    }
}

#[test]
fn a_bad_setting_is_named_with_what_it_accepts() {
    watchdog(|| {
        let message = |settings: fescue::RuntimeBuilder| settings.build().unwrap_err().to_string();
        assert!(message(runtime(0)).contains("workers was given 0"));
        assert!(message(runtime(1).slice(Duration::ZERO)).contains("microseconds from 20"));
        assert!(message(runtime(1).stack_size(usize::MAX)).contains("at most 64 GiB"));
    });
}

#[test]
fn threads_spawned_inside_a_runtime_stay_in_it() {
    if !green_only() {
        return;
    }
    on_runtime(runtime(1).max_spares(0), || {
        let own = HashSet::from([unsafe { libc::gettid() }]);
        assert_eq!(workers_under(6), own);
        let inner = runtime(1).max_spares(0).build().unwrap();
        let theirs = inner.run(|| workers_under(6));
        assert!(theirs.len() == 1 && theirs != own);
    });
}

#[test]
fn run_borrows_returns_and_passes_a_panic_on() {
    watchdog(|| {
        let (runtime, mut words) = (runtime(2).build().unwrap(), vec!["green"]);
        let green = runtime.run(|| {
            words.push("thread");
            thread::is_green()
        });
        assert_eq!((green, words.len()), (green_only(), 2));
        let payload = std::panic::catch_unwind(|| runtime.run(|| thread::exit())).unwrap_err();
        assert!(payload.is::<thread::Exit>());
    });
}
