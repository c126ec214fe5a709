//! How a runtime ends, and the process with it.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::time::Duration;

use fescue::Runtime;
use fescue::thread::{self, Builder};
use testkit::{Child, isolated, on_workers, os_threads, runtime, status_kib, watchdog};

use crate::spinning::{sleep_until, take_turns};

#[test]
fn returning_from_main_ends_the_process_whatever_its_threads_do() {
    Child::new("only").returning_from_main().passes(|| {
        let endless: [fn(); 3] = [
            || sleep_until(|| false),
            || _ = unsafe { libc::pause() },
            || loop {
                take_turns()
            },
        ];
        let begun = Arc::new(Barrier::new(endless.len() + 1));
        for body in endless {
            let begun = begun.clone();
            thread::spawn(move || (begun.wait(), body()));
        }
        begun.wait();
    });
}

#[test]
fn dropping_a_runtime_waits_for_detached_threads_their_children_and_their_destructors() {
    static ENDED: AtomicUsize = AtomicUsize::new(0);
    struct Farewell;
    impl Drop for Farewell {
        fn drop(&mut self) {
            thread::sleep(Duration::from_millis(1));
            ENDED.fetch_add(1, SeqCst);
        }
    }
    thread_local!(static FAREWELL: Farewell = const { Farewell });
    fn relay(left: usize) {
        FAREWELL.with(|_| thread::sleep(Duration::from_millis(1)));
        (left > 1).then(|| thread::spawn(move || relay(left - 1)));
    }
    watchdog(|| {
        let runtime = runtime(2).build().unwrap();
        runtime.spawn(|| relay(10));
        drop(runtime);
        assert_eq!(ENDED.load(SeqCst), 10);
    });
}

#[test]
fn a_green_thread_can_drop_another_runtime_whose_threads_wait_for_its_neighbours() {
    on_workers(1, || {
        let (inner, (sender, receiver)) = (runtime(1).build().unwrap(), mpsc::channel());
        let waiter = inner.spawn(move || receiver.recv().unwrap());
        thread::spawn(move || sender.send(5).unwrap());
        drop(inner);
        assert!(waiter.is_finished());
    });
}

#[test]
fn a_timed_shutdown_returns_the_living_who_carry_on_and_then_frees_the_workers() {
    isolated(|| {
        let before = os_threads();
        let (runtime, (sender, receiver)) = (runtime(2).build().unwrap(), mpsc::channel());
        let straggler = runtime.run(|| {
            let on_release = move || {
                let on_stack = [7u8; 1000];
                receiver.recv().unwrap();
                take_turns();
                thread::sleep(Duration::from_millis(1));
                thread::spawn(move || on_stack[999]).join().unwrap()
            };
            Builder::new().name("straggler".into()).spawn(on_release).unwrap()
        });
        let alive = runtime.shutdown_timeout(Duration::from_millis(5));
        assert_eq!(Vec::from_iter(alive.iter().map(|one| one.name())), [Some("straggler")]);
        sender.send(()).unwrap();
        assert_eq!(straggler.join().unwrap(), 7);
        sleep_until(|| os_threads() == before);
    });
}

#[test]
fn a_timed_shutdown_returns_nobody_as_soon_as_all_have_ended() {
    watchdog(|| {
        let runtime = runtime(1).build().unwrap();
        let sleeper = runtime.spawn(|| thread::sleep(Duration::from_millis(5)));
        assert!(runtime.shutdown_timeout(Duration::MAX).is_empty() && sleeper.is_finished());
    });
}

#[test]
fn a_thousand_runtimes_leak_no_descriptors_threads_or_memory() {
    fn make_and_drop(count: usize) {
        for _ in 0..count {
            runtime(2).build().unwrap().run(|| {
                let (mut reader, writer) = std::io::pipe().unwrap();
                thread::spawn(|| drop(writer));
                assert_eq!(std::io::Read::read(&mut reader, &mut [0]).unwrap(), 0);
            });
        }
    }
    let entries = |folder| std::fs::read_dir(folder).unwrap().count();
    let heap = || unsafe { libc::mallinfo2().uordblks } as u64;
    // With one arena, the address space does not depend on how many threads happened to overlap.
    Child::new("only").env("MALLOC_ARENA_MAX", "1").passes(|| {
        let (threads, descriptors) = (os_threads(), entries("/proc/self/fd"));
        make_and_drop(50);
        let (heap_before, mapped_before) = (heap(), status_kib("VmSize"));
        make_and_drop(1_000);
        sleep_until(|| os_threads() == threads);
        assert_eq!(entries("/proc/self/fd"), descriptors);
        let (heap, mapped) = (heap(), status_kib("VmSize"));
        assert!(heap < heap_before + 100_000, "the heap grew from {heap_before} to {heap} bytes");
        assert!(mapped < mapped_before + 30_000, "from {mapped_before} to {mapped} KiB are mapped");
    });
}

#[test]
fn dropping_a_runtime_from_inside_it_is_an_error_that_it_survives() {
    isolated(|| {
        let (runtime, (sender, receiver)) =
            (runtime(1).build().unwrap(), mpsc::channel::<Runtime>());
        let dropper = runtime.spawn(move || drop(receiver.recv()));
        let bystander = runtime.spawn(|| {
            let payload = dropper.join().unwrap_err();
            take_turns();
            *payload.downcast::<&str>().unwrap()
        });
        sender.send(runtime).unwrap();
        assert!(bystander.join().unwrap().contains("cannot be dropped by one of its own threads"));
    });
}
