//! Stack overflows, other faults, and running out of room.

use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::{Arc, RwLock};

use fescue::thread::{self, Builder};
use testkit::{Child, Ending, green_only, isolated, not_tested, on_workers};

fn recurse(depth: usize) -> usize {
    let frame = black_box([depth; 64]);
    if depth == 0 { 0 } else { recurse(depth - 1) + black_box(frame)[0] / depth }
}

fn on_a_small_stack(body: fn()) {
    on_workers(2, || {
        drop(Builder::new().name("parser".into()).stack_size(64 << 10).spawn(body).unwrap().join())
    });
}

fn assert_overflow_reported(ending: Ending) {
    assert_eq!(ending.status.signal(), Some(libc::SIGABRT), "{ending:?}");
    let expected = match green_only() {
        true => {
            "green thread 'parser' overflowed its 64 KiB stack; raise it with Builder::stack_size"
        }
        false => "has overflowed its stack",
    };
    assert!(ending.stderr.contains(expected), "{}", ending.stderr);
}

#[test]
fn an_overflow_names_the_thread_its_stack_and_the_remedy() {
    Child::new("deep")
        .run(|| on_a_small_stack(|| _ = recurse(usize::MAX)), assert_overflow_reported);
}

#[test]
fn a_frame_larger_than_the_guard_is_caught() {
    #[inline(never)]
    fn huge_frame() {
        black_box(&mut std::mem::MaybeUninit::<[u8; 8 << 20]>::uninit());
    }
    Child::new("wide").run(|| on_a_small_stack(huge_frame), assert_overflow_reported);
}

#[test]
fn an_os_threads_overflow_is_still_reported_by_std() {
    Child::new("os").run(
        || on_workers(1, || drop(std::thread::spawn(|| recurse(usize::MAX)).join())),
        |ending| assert!(ending.stderr.contains("has overflowed its stack"), "{ending:?}"),
    );
}

#[test]
fn other_faults_keep_their_signal() {
    Child::new("wild").run(
        || {
            on_a_small_stack(|| unsafe {
                std::ptr::without_provenance_mut::<u8>(8).write_volatile(0)
            })
        },
        |ending| assert_eq!((ending.status.signal(), &*ending.stderr), (Some(libc::SIGSEGV), "")),
    );
}

#[test]
fn a_thread_can_use_all_the_stack_that_it_asked_for() {
    fn descend_to(limit: usize) -> usize {
        let marker = black_box([0u8; 200]);
        if marker.as_ptr() as usize > limit {
            descend_to(limit) + usize::from(black_box(marker)[0]) + 1
        } else {
            0
        }
    }
    if !green_only() {
        return;
    }
    on_workers(1, || {
        for size in [0, 1, 20_000, 256 << 10, 3 << 20] {
            let descend =
                move || descend_to(black_box(&size) as *const usize as usize - size.max(16 << 10));
            assert!(Builder::new().stack_size(size).spawn(descend).unwrap().join().unwrap() > 10);
        }
    });
}

#[test]
fn rust_min_stack_sets_the_default() {
    Child::new("large").env("RUST_MIN_STACK", "67108864").passes(|| {
        on_workers(1, || assert_eq!(recurse(20_000), 20_000));
    });
}

#[test]
fn an_absurd_stack_size_is_an_error_and_the_closure_is_dropped() {
    on_workers(1, || {
        let token = Arc::new(());
        thread::scope(|s| {
            let held = token.clone();
            let error =
                Builder::new().stack_size(usize::MAX).spawn_scoped(s, || drop(held)).unwrap_err();
            assert!(error.to_string().contains("too large"), "{error}");
        });
        assert_eq!(Arc::strong_count(&token), 1);
    });
}

/// Parks threads until one is refused, lets them all finish, and returns the refusal.
fn spawn_until_refused(stack_size: usize) -> String {
    let gate = RwLock::new(());
    let error = thread::scope(|s| {
        let closed = gate.write();
        let wait = || drop((gate.read(), black_box(vec![0u8; 100])));
        let mut waiting = Vec::new();
        let error = loop {
            match Builder::new().stack_size(stack_size).spawn_scoped(s, wait) {
                Ok(handle) => waiting.push(handle),
                Err(error) => break error,
            }
        };
        drop(closed);
        // As in std, a scope may end while an OS thread still has its stack; a join waits for that.
        waiting.into_iter().for_each(|handle| handle.join().unwrap());
        error
    });
    assert_eq!(Builder::new().stack_size(stack_size).spawn(|| 1).unwrap().join().unwrap(), 1);
    error.to_string()
}

#[test]
fn running_out_of_address_space_names_the_limit_and_spares_the_running() {
    isolated(|| {
        on_workers(2, || {
            let bytes = testkit::status_kib("VmSize") * 1024 + (2 << 30);
            let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
            assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);
            let message = spawn_until_refused(if green_only() { 2 << 20 } else { 1200 << 20 });
            assert!(message.contains("ulimit -v"), "{message}");
        });
    });
}

#[test]
fn without_guard_markers_the_limit_is_named_as_max_map_count() {
    if !green_only() {
        return;
    }
    let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap();
    if limit.trim().parse::<u64>().unwrap() > 1 << 20 {
        return not_tested("vm.max_map_count allows more threads than there may be memory for");
    }
    isolated(|| {
        testkit::pretend_old_kernel();
        let message = on_workers(2, || spawn_until_refused(64 << 10));
        assert!(message.contains("sysctl -w vm.max_map_count"), "{message}");
    });
}

#[test]
fn without_guard_markers_an_overflow_is_still_caught() {
    let overflow = || {
        testkit::pretend_old_kernel();
        on_a_small_stack(|| _ = recurse(usize::MAX));
    };
    Child::new("deep").run(overflow, assert_overflow_reported);
}

#[test]
fn a_few_threads_start_under_a_tight_limit_and_the_refusal_names_it() {
    let limits =
        [(libc::RLIMIT_AS, "VmSize", "ulimit -v"), (libc::RLIMIT_DATA, "VmData", "ulimit -d")];
    for (resource, field, remedy) in limits.into_iter().filter(|_| green_only()) {
        // Each arena takes 64 MiB of address space, on OS threads too.
        Child::new(field).env("MALLOC_ARENA_MAX", "1").env("FESCUE_WORKERS", "2").passes(|| {
            let bytes = testkit::status_kib(field) * 1024 + (96 << 20);
            assert_eq!(
                unsafe {
                    libc::setrlimit(resource, &libc::rlimit { rlim_cur: bytes, rlim_max: bytes })
                },
                0
            );
            let all_here = std::sync::Barrier::new(20);
            thread::scope(|s| {
                (0..20).for_each(|_| {
                    drop(s.spawn(|| assert!((all_here.wait(), thread::is_green()).1)))
                })
            });
            // Workers that stay awake keep their free stacks until they are asked for them.
            let is_over = std::sync::OnceLock::new();
            let message = thread::scope(|s| {
                for _ in 0..4 {
                    s.spawn(|| {
                        while is_over.get().is_none() {
                            thread::yield_now();
                        }
                    });
                }
                let message = std::panic::catch_unwind(|| spawn_until_refused(2 << 20));
                (is_over.set(()), message).1.unwrap()
            });
            assert!(message.contains(remedy), "{message}");
        });
    }
}
