//! Forked children, and those that borrow their parent's memory.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitStatus;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

use fescue::thread;
use testkit::{green_only, isolated, on_runtime, on_workers, runtime};

use crate::scratch::Scratch;
use crate::spinning::{beside_spinners, on_threads, sleep_until, take_turns};

/// Forks. The child gets `None` and a watchdog, and the parent gets how the child ended.
fn fork() -> Option<ExitStatus> {
    let child = unsafe { libc::fork() };
    if child == 0 {
        unsafe { libc::alarm(100) };
        return None;
    }
    Some(wait_for(child))
}

fn wait_for(child: libc::pid_t) -> ExitStatus {
    let mut status = 0;
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    ExitStatus::from_raw(status)
}

pub fn in_a_fork(body: impl FnOnce()) -> ExitStatus {
    fork().unwrap_or_else(|| unsafe {
        libc::_exit(catch_unwind(AssertUnwindSafe(body)).is_err().into())
    })
}

/// Their stacks overfill glibc's cache, so that it unmaps those of the threads that stayed behind.
fn use_os_threads() {
    for stack_size in [64 << 20, 256 << 10, 2 << 20] {
        let start =
            |number| std::thread::Builder::new().stack_size(stack_size).spawn(move || number);
        let started = Vec::from_iter((0..10).map(|number| start(number).unwrap()));
        assert_eq!(started.into_iter().map(|one| one.join().unwrap()).sum::<u32>(), 45);
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(unsafe { libc::setgid(libc::getgid()) }, 0);
}

#[test]
fn a_forked_child_can_start_os_threads_of_its_own() {
    // std takes a lock as a thread starts or ends, which a fork at that moment would leave held.
    let fork_when_quiet = || {
        sleep_until(no_os_thread_starts_or_ends);
        assert_eq!(in_a_fork(use_os_threads), ExitStatus::default());
    };
    isolated(|| {
        on_workers(1, || on_threads(100, |_| thread::yield_now()));
        fork_when_quiet();
        on_runtime(runtime(1).max_spares(0), fork_when_quiet);
    });
}

/// Whether every other OS thread is asleep.
pub fn no_os_thread_starts_or_ends() -> bool {
    let own = unsafe { libc::gettid() }.to_string();
    std::fs::read_dir("/proc/self/task").unwrap().flatten().all(|task| {
        let status = std::fs::read_to_string(task.path().join("status")).unwrap_or_default();
        task.file_name() == *own
            || status.contains("State:\tS")
            || status.contains("fescue-monitor")
    })
}

#[test]
fn using_the_parents_runtime_in_a_forked_child_is_an_error() {
    isolated(|| {
        let mut parked = Some(thread::spawn(thread::park));
        let mut own = Some(runtime(1).build().unwrap());
        own.as_ref().unwrap().spawn(thread::park);
        let refuses_spawn = || {
            let spawn = AssertUnwindSafe(|| own.as_ref().unwrap().spawn(|| ()));
            let message = catch_unwind(spawn).unwrap_err().downcast::<String>().unwrap();
            assert!(message.contains("this is a forked child"), "{message}");
        };
        assert!(in_a_fork(refuses_spawn).success());
        assert!(beside_spinners(1, || in_a_fork(refuses_spawn)).success());
        assert!(in_a_fork(|| drop(own.take())).success());
        if green_only() {
            let join = AssertUnwindSafe(|| parked.take().unwrap().join());
            let refuses_join = || {
                let message = catch_unwind(join).unwrap_err().downcast::<String>().unwrap();
                assert!(message.contains("this is a forked child"), "{message}");
            };
            assert!(in_a_fork(refuses_join).success());
        }
        std::mem::forget(own);
    });
}

#[test]
fn a_forked_childs_alarm_is_its_own() {
    isolated(|| {
        let status = beside_spinners(1, || in_a_fork(|| _ = unsafe { libc::raise(libc::SIGALRM) }));
        assert_eq!(status.signal(), Some(libc::SIGALRM));
    });
}

#[test]
fn a_forked_child_ends_with_its_only_thread() {
    isolated(|| {
        let status = on_runtime(runtime(1).max_spares(0), || {
            sleep_until(no_os_thread_starts_or_ends);
            thread::spawn(fork).join().unwrap()
        });
        assert_eq!(status.unwrap().code(), Some(0));
    });
}

#[test]
fn a_child_that_skips_the_fork_handlers_runs_none_of_the_parents_threads() {
    unsafe extern "C" {
        fn _Fork() -> libc::pid_t;
    }
    let parent = std::process::id();
    on_runtime(runtime(1).preemption(false), || unsafe {
        thread::spawn(move || (std::process::id() != parent).then(|| libc::_exit(1)));
        let child = _Fork();
        if child == 0 {
            libc::usleep(1_000);
            libc::_exit(0);
        }
        assert_eq!(wait_for(child), ExitStatus::default());
    });
}

#[test]
fn a_thread_can_still_leave_its_worker_after_vfork_and_exec() {
    extern "C" fn replace(_: *mut libc::c_void) -> libc::c_int {
        unsafe { libc::execvp(c"true".as_ptr(), [c"true".as_ptr(), std::ptr::null()].as_ptr()) }
    }
    on_runtime(runtime(1).max_spares(0), || {
        let mut stack = vec![0u128; 8_000];
        let (top, flags) =
            (stack.as_mut_ptr_range().end, libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD);
        let child = unsafe { libc::clone(replace, top.cast(), flags, std::ptr::null_mut()) };
        assert_eq!(wait_for(child), ExitStatus::default());
        take_turns();
    });
}

#[test]
fn a_forked_child_has_runtimes_of_its_own_and_so_has_its_child() {
    fn use_threads(generations: u32) {
        assert_eq!(thread::spawn(thread::is_green).join().unwrap(), green_only());
        on_runtime(runtime(1).max_spares(0), take_turns);
        on_threads(100, |_| std::thread::sleep(std::time::Duration::from_millis(1)));
        if let Some(left) = generations.checked_sub(1) {
            let fork_again = move || {
                sleep_until(no_os_thread_starts_or_ends);
                assert_eq!(in_a_fork(|| use_threads(left)), ExitStatus::default());
            };
            fork_again();
            thread::spawn(fork_again).join().unwrap();
        }
    }
    isolated(|| use_threads(2));
}

#[test]
fn a_child_that_borrows_memory_runs_none_of_the_parents_threads() {
    static RAN_IN: AtomicI32 = AtomicI32::new(0);
    let scratch = Scratch::new();
    for start in [c"sleep_after_vfork", c"sleep_after_clone"] {
        let start: extern "C" fn() -> libc::pid_t = scratch.function("borrowers.c", start);
        on_runtime(runtime(1).preemption(false).max_spares(0), || {
            let other = thread::spawn(|| RAN_IN.store(unsafe { libc::getpid() }, SeqCst));
            assert_eq!(wait_for(start()), ExitStatus::default());
            other.join().unwrap();
            assert_eq!(RAN_IN.load(SeqCst), unsafe { libc::getpid() });
        });
    }
}

#[test]
fn a_recursive_mutex_in_shared_memory_keeps_another_process_out() {
    isolated(|| unsafe {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
        let shared = libc::mmap(
            std::ptr::null_mut(),
            size_of::<libc::pthread_mutex_t>(),
            access,
            kind,
            -1,
            0,
        ) as usize;
        let mut attributes = std::mem::zeroed();
        libc::pthread_mutexattr_init(&mut attributes);
        libc::pthread_mutexattr_settype(&mut attributes, libc::PTHREAD_MUTEX_RECURSIVE);
        libc::pthread_mutexattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
        libc::pthread_mutex_init(shared as _, &attributes);
        let try_on_new_thread =
            || thread::spawn(move || libc::pthread_mutex_trylock(shared as _)).join().unwrap();
        sleep_until(no_os_thread_starts_or_ends);
        // The first thread of each process, and then later ones that get the first one's stack.
        assert!(in_a_fork(|| assert_eq!(try_on_new_thread(), 0)).success());
        assert!(
            in_a_fork(|| (0..300).for_each(|_| assert_eq!(try_on_new_thread(), libc::EBUSY)))
                .success()
        );
        libc::pthread_mutex_init(shared as _, &attributes);
        assert_eq!(try_on_new_thread(), 0);
        (0..300).for_each(|_| assert_eq!(try_on_new_thread(), libc::EBUSY));
    });
}

#[test]
fn a_forked_child_can_contend_for_a_priority_mutex_whatever_its_parent_did() {
    fn contend_while(goes_on: impl Fn(usize) -> bool + Sync) {
        let lock = fescue::sync::PriorityMutex::new(());
        on_threads(8, |_| {
            (0..)
                .take_while(|&round| goes_on(round))
                .for_each(|_| drop((lock.lock(), thread::yield_now())))
        });
    }
    static STAGE: AtomicI32 = AtomicI32::new(0);
    if green_only() {
        isolated(|| {
            thread::spawn(|| {
                contend_while(|round| STAGE.fetch_max((round > 100).into(), SeqCst) < 2)
            });
            sleep_until(|| STAGE.load(SeqCst) == 1);
            (0..20).for_each(|_| assert!(in_a_fork(|| contend_while(|round| round < 3)).success()));
            STAGE.store(2, SeqCst);
        });
    }
}

#[test]
fn a_child_can_start_threads_though_named_ones_were_starting_at_the_fork() {
    static IS_DONE: AtomicI32 = AtomicI32::new(0);
    let start_named =
        || thread::Builder::new().name("named".into()).spawn(|| ()).unwrap().join().unwrap();
    if green_only() {
        isolated(|| {
            on_runtime(runtime(4).slice(std::time::Duration::from_micros(20)), || {
                (0..8).for_each(|_| {
                    drop(thread::spawn(move || {
                        while IS_DONE.load(SeqCst) == 0 {
                            start_named()
                        }
                    }))
                });
                for _ in 0..100 {
                    thread::yield_now();
                    assert!(in_a_fork(|| std::thread::spawn(|| ()).join().unwrap()).success());
                }
                IS_DONE.store(1, SeqCst);
            });
        });
    }
}

#[test]
fn the_hash_keys_of_threads_never_repeat_not_even_in_a_child() {
    unsafe extern "C" {
        fn _Fork() -> libc::pid_t;
    }
    /// As std asks for them.
    fn key() -> [u8; 16] {
        let mut key = [0; 16];
        assert_eq!(
            unsafe { libc::getrandom(key.as_mut_ptr().cast(), 16, libc::GRND_INSECURE) },
            16
        );
        key
    }
    isolated(|| {
        on_workers(1, || {
            let mut keys: Vec<_> = (0..200).map(|_| thread::spawn(key).join().unwrap()).collect();
            let (mut reader, mut writer) = std::io::pipe().unwrap();
            for fork in [libc::fork, _Fork] {
                let (child, mut childs) = (unsafe { fork() }, [0; 16]);
                if child == 0 {
                    unsafe { libc::_exit(writer.write_all(&key()).is_err().into()) };
                }
                reader.read_exact(&mut childs).unwrap();
                assert_eq!(wait_for(child), ExitStatus::default());
                keys.extend([childs, key()]);
            }
            let halves: HashSet<_> = keys.iter().flat_map(|key| key.chunks(8)).collect();
            assert_eq!(halves.len(), 2 * keys.len());
        });
    });
}
