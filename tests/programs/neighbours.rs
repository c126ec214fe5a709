//! What C libraries expect of a thread.

use std::collections::HashSet;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use fescue::thread;
use testkit::{green_only, isolated, not_tested, on_lone_worker, on_workers};

use crate::scratch::{Scratch, find};
use crate::spinning::{beside_spinners, on_threads, sleep_until};

#[test]
fn an_alternate_stack_stays_with_its_thread_and_may_be_unmapped() {
    static HANDLED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn handler(_: i32) {
        HANDLED.fetch_add(1, SeqCst);
    }
    const SIZE: usize = 256 << 10;
    let current = || unsafe {
        let mut stack = std::mem::zeroed();
        assert_eq!(libc::sigaltstack(null(), &mut stack), 0);
        stack
    };
    let use_own_stack = |_| unsafe {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        let own = libc::stack_t {
            ss_sp: libc::mmap(null_mut(), SIZE, access, kind, -1, 0),
            ss_flags: 0,
            ss_size: SIZE,
        };
        assert_eq!(libc::sigaltstack(&libc::stack_t { ss_size: 1, ..own }, null_mut()), -1);
        assert_eq!(libc::sigaltstack(&own, null_mut()), 0);
        thread::yield_now();
        assert_eq!((current().ss_sp, libc::raise(libc::SIGUSR1)), (own.ss_sp, 0));
        // Like wasmtime, it does not take the stack away first.
        libc::munmap(own.ss_sp, SIZE);
    };
    isolated(|| unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handler as *const () as usize, libc::SA_ONSTACK);
        libc::sigaction(libc::SIGUSR1, &action, null_mut());
        on_workers(2, || {
            on_threads(20, use_own_stack);
            on_threads(20, |_| assert_eq!(libc::raise(libc::SIGUSR1), 0));
        });
        assert_eq!(HANDLED.load(SeqCst), 40);
    });
}

#[test]
fn a_library_that_asks_for_executable_stacks_gets_them() {
    isolated(|| {
        let scratch = Scratch::new();
        on_workers(1, || {
            let library = scratch.library("nested_function.c", "-Wl,-z,execstack");
            match find::<extern "C" fn(i32) -> i32>(&library, c"doubled") {
                Some(doubled) => on_threads(10, |_| assert_eq!(doubled(21), 42)),
                None => assert!(
                    unsafe { std::ffi::CStr::from_ptr(libc::dlerror()) }
                        .to_str()
                        .unwrap()
                        .contains("executable stack")
                ),
            }
        });
    });
}

#[test]
fn signal_heeds_siginterrupt() {
    unsafe extern "C" {
        safe fn siginterrupt(signal: i32, interrupts: i32) -> i32;
    }
    extern "C" fn handler(_: i32) {}
    let restarts = || unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGUSR1, null(), &mut action);
        action.sa_flags & libc::SA_RESTART != 0
    };
    isolated(|| {
        on_workers(1, || {
            for interrupts in [true, false, true] {
                assert_eq!(
                    (siginterrupt(libc::SIGUSR1, interrupts.into()), restarts()),
                    (0, !interrupts)
                );
                unsafe { libc::signal(libc::SIGUSR1, handler as *const () as usize) };
                assert_eq!(restarts(), !interrupts);
            }
        });
    });
}

#[test]
fn preemption_does_not_cut_getrandom_short() {
    let mut buffer = vec![0u8; 1 << 20];
    beside_spinners(1, || unsafe {
        let (start, size) = (buffer.as_mut_ptr().cast(), buffer.len());
        for _ in 0..5 {
            assert_eq!(libc::getrandom(start, size, 0), size as isize);
            assert_eq!(libc::syscall(libc::SYS_getrandom, start, size, 0), size as i64);
        }
    });
}

#[test]
fn an_os_thread_has_restartable_sequences_whoever_starts_it() {
    let Some(&offset) = (unsafe {
        libc::dlsym(libc::RTLD_DEFAULT, c"__rseq_offset".as_ptr()).cast::<isize>().as_ref()
    }) else {
        return not_tested("this glibc has no restartable sequences");
    };
    let is_registered = move || unsafe {
        (libc::pthread_self() as *const i32).byte_offset(offset + 4).read_volatile() >= 0
    };
    assert_eq!(
        on_workers(1, || std::thread::spawn(is_registered).join().unwrap()),
        is_registered()
    );
}

#[test]
fn the_guard_of_a_local_static_in_libcxx_tells_threads_apart() {
    isolated(|| {
        let scratch = Scratch::new();
        let ids_in = |name: &str| {
            std::fs::copy(scratch.library("local_static.c", "-g0"), scratch.path(name)).unwrap();
            let id: extern "C" fn() -> i64 = find(&scratch.path(name), c"id_in_guard").unwrap();
            on_lone_worker(|| {
                HashSet::<i64>::from_iter(
                    (0..5).map(|_| thread::spawn(move || id()).join().unwrap()),
                )
                .len()
            })
        };
        assert_eq!(ids_in("libc++abi.so.1"), 5);
        // Any other library may give the id to the kernel.
        assert_eq!(ids_in("other.so"), if green_only() { 1 } else { 5 });
    });
}

/// Before that, std unmaps the alternate stack that it has made for `main`.
#[test]
fn the_main_thread_can_handle_an_alarm_while_another_thread_exits() {
    static IS_HANDLED: AtomicBool = AtomicBool::new(false);
    extern "C" fn note(_: libc::c_int) {
        IS_HANDLED.store(true, SeqCst);
    }
    extern "C" fn at_exit() {
        unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), libc::getpid(), libc::SIGALRM) };
        sleep_until(|| IS_HANDLED.load(SeqCst));
    }
    isolated(|| unsafe {
        assert_ne!(libc::gettid(), libc::getpid());
        assert_eq!(thread::spawn(thread::is_green).join().unwrap(), green_only());
        libc::signal(libc::SIGALRM, note as *const () as usize);
        libc::atexit(at_exit);
    });
}
