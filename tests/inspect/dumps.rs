//! Thread dumps and counters.

use std::hint::{black_box, spin_loop};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fescue::inspect::{self, Dump, ThreadInfo, ThreadState};
use fescue::sync::Mutex;
use fescue::thread::{self, Builder, Priority};
use testkit::{Child, green_only, isolated, on_runtime, on_workers, runtime};

fn find<'a>(dump: &'a Dump, name: &str) -> &'a ThreadInfo {
    dump.threads().iter().find(|thread| thread.name() == Some(name)).unwrap()
}

fn dump_once_parked(count: usize, dump: fn() -> Dump) -> Dump {
    loop {
        let dump = dump();
        if dump
            .threads()
            .iter()
            .filter(|thread| thread.is_green() && thread.wait().is_some())
            .count()
            >= count
        {
            return dump;
        }
        thread::sleep(Duration::from_millis(5));
    }
}

fn in_a_green_process(test: impl FnOnce()) {
    if green_only() {
        isolated(test);
    }
}

#[test]
fn a_dump_has_each_threads_state_priority_origin_and_wait() {
    in_a_green_process(|| {
        on_runtime(runtime(1).preemption(false).max_spares(0), || {
            static LOCK: Mutex<()> = Mutex::new(());
            let start = |name: &str, body: fn()| {
                Builder::new().name(name.into()).priority(Priority::Low).spawn(body).unwrap()
            };
            let (held, spawn_line) = (LOCK.lock(), line!() - 2);
            let (locker, lock_line) = (start("locker", || drop(LOCK.lock())), line!());
            let napper = start("napper", || thread::park_timeout(Duration::from_secs(1000)));
            dump_once_parked(2, inspect::dump);
            start("fresh", || ());
            let dump = inspect::dump();
            let (info, wait) = (find(&dump, "locker"), find(&dump, "locker").wait().unwrap());
            assert_eq!(
                (info.id(), info.state(), info.priority()),
                (locker.thread().id(), ThreadState::Parked, Priority::Low)
            );
            assert_eq!(
                (info.spawned_at().unwrap().line(), wait.location().unwrap().line()),
                (spawn_line, lock_line)
            );
            assert_eq!(
                (wait.kind(), wait.holder(), wait.has_timeout()),
                ("Mutex", Some(thread::current().id()), false)
            );
            assert!(find(&dump, "napper").wait().unwrap().has_timeout());
            assert_eq!(find(&dump, "fresh").state(), ThreadState::Ready);
            let own = dump.threads().iter().find(|thread| thread.id() == thread::current().id());
            assert_eq!(own.unwrap().state(), ThreadState::Running);
            drop(held);
            napper.thread().unpark();
        });
    });
}

#[test]
fn alike_threads_print_as_one_group_and_names_stay_text() {
    in_a_green_process(|| {
        (0..20_000).for_each(|_| drop(thread::spawn(thread::park)));
        Builder::new().name("evil\x1b[2J\nname".into()).spawn(thread::park).unwrap();
        let text = dump_once_parked(20_001, inspect::dump).to_string();
        assert!(text.lines().count() <= 5 && text.contains("20000 threads"), "{text}");
        assert!(text.contains(r"evil\u{1b}[2J\nname") && !text.contains('\x1b'), "{text}");
    });
}

#[inline(never)]
fn parks_here() {
    thread::park();
    black_box(());
}

#[inline(never)]
fn spins_here(stop: &AtomicBool, begun: &AtomicBool) {
    begun.store(true, SeqCst);
    while !stop.load(SeqCst) {
        spin_loop();
    }
}

#[test]
fn backtraces_show_where_parked_and_preempted_threads_are() {
    in_a_green_process(|| {
        on_runtime(runtime(1).max_spares(0), || {
            let (stop, begun) = (&AtomicBool::new(false), &AtomicBool::new(false));
            thread::scope(|s| {
                let parked =
                    Builder::new().name("parked".into()).spawn_scoped(s, parks_here).unwrap();
                Builder::new()
                    .name("busy".into())
                    .spawn_scoped(s, || spins_here(stop, begun))
                    .unwrap();
                while !begun.load(SeqCst) {
                    thread::yield_now();
                }
                let dump = dump_once_parked(1, inspect::dump_with_backtraces);
                stop.store(true, SeqCst);
                parked.thread().unpark();
                for (name, function) in [("parked", "parks_here"), ("busy", "spins_here")] {
                    let trace = find(&dump, name).backtrace().unwrap();
                    assert!(
                        trace.contains(function) && trace.trim_end().ends_with("outermost_frame"),
                        "{trace}"
                    );
                    assert!(!trace.contains("dump_with_backtraces"), "{trace}");
                }
            });
        });
    });
}

#[test]
fn dumping_does_not_disturb_threads_that_come_and_go() {
    in_a_green_process(|| {
        on_workers(4, || {
            let (stop, total, lock) =
                (&AtomicBool::new(false), &AtomicUsize::new(0), &Mutex::new(0));
            thread::scope(|s| {
                for _ in 0..8 {
                    s.spawn(|| {
                        while !stop.load(SeqCst) {
                            thread::scope(|s| drop(s.spawn(|| *lock.lock().unwrap() += 1)));
                            total.fetch_add(1, SeqCst);
                        }
                    });
                }
                let has_trace = |dump: &inspect::Dump| {
                    dump.threads().iter().any(|one| one.backtrace().is_some())
                };
                std::iter::repeat_with(inspect::dump_with_backtraces)
                    .filter(has_trace)
                    .take(100)
                    .for_each(drop);
                stop.store(true, SeqCst);
            });
            assert_eq!(*lock.lock().unwrap(), total.load(SeqCst));
        });
    });
}

#[test]
fn a_signal_prints_a_dump_even_if_a_thread_holds_stderr() {
    if !green_only() {
        return;
    }
    isolated(|| {
        assert!(
            inspect::dump_on_signal(libc::SIGKILL)
                .unwrap_err()
                .to_string()
                .contains("cannot be caught")
        );
        inspect::dump_on_signal(libc::SIGQUIT).unwrap();
        let hog_stderr = || (std::io::stderr().lock(), parks_here()).1;
        Builder::new().name("stuck".into()).spawn(hog_stderr).unwrap();
        dump_once_parked(1, inspect::dump);
        let (reader, writer) = std::io::pipe().unwrap();
        unsafe {
            libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&writer), 2);
            libc::kill(libc::getpid(), libc::SIGQUIT);
        }
        let mut lines =
            std::io::BufRead::lines(std::io::BufReader::new(reader)).map(Result::unwrap);
        assert!(
            lines.any(|line| line.contains("'stuck'"))
                && lines.any(|line| line.contains("parks_here"))
        );
    });
}

#[test]
fn the_counters_count() {
    if !green_only() {
        return;
    }
    Child::new("count").passes(|| {
        assert_eq!(inspect::counters(), inspect::Counters::default());
        on_runtime(runtime(1).preemption(false).max_spares(0), || {
            (0..10).for_each(|_| thread::spawn(|| ()).join().unwrap());
        });
        let quiet = inspect::counters();
        assert_eq!((quiet.spawns, quiet.parks, quiet.switches), (11, 10, 21));
        assert_eq!((quiet.preemptions, quiet.steals), (0, 0));
        let spin_until_a_child_has_run = || {
            let child = thread::spawn(|| ());
            while !child.is_finished() {}
        };
        on_runtime(runtime(1).max_spares(0), spin_until_a_child_has_run);
        on_runtime(runtime(2).preemption(false).max_spares(0), spin_until_a_child_has_run);
        let busy = inspect::counters();
        assert!(busy.preemptions > 0 && busy.steals > 0, "{busy:?}");
        on_workers(1, || {
            let child = thread::spawn(|| ());
            thread::without_preemption(|| {
                std::thread::spawn(move || child.join()).join().unwrap().unwrap()
            });
        });
        assert!(inspect::counters().blocked_workers > busy.blocked_workers);
    });
}

#[test]
fn a_wait_on_another_crates_lock_shows_its_kind_and_the_users_line() {
    static STD: std::sync::Mutex<()> = std::sync::Mutex::new(());
    static SHARED: std::sync::RwLock<()> = std::sync::RwLock::new(());
    static PARKING_LOT: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    #[rustfmt::skip]
    let waits: [(&str, u32, fn()); 6] = [
        ("std's Mutex", line!(), || drop(STD.lock())),
        ("std's Mutex", line!(), || drop([&STD].map(std::sync::Mutex::lock))),
        ("std's RwLock", line!(), || drop(SHARED.read())),
        ("std's Barrier", line!(), || _ = std::sync::Barrier::new(2).wait()),
        ("std's channel", line!(), || { let ends = std::sync::mpsc::channel::<()>(); _ = ends.1.recv() }),
        ("parking_lot's Mutex", line!(), || drop(PARKING_LOT.lock())),
    ];
    in_a_green_process(|| {
        let _held = (STD.lock(), SHARED.write(), PARKING_LOT.lock());
        waits.iter().for_each(|wait| drop(thread::spawn(wait.2)));
        let text = dump_once_parked(waits.len(), inspect::dump).to_string();
        for (noun, line, _) in waits {
            assert!(
                text.lines()
                    .any(|one| one.contains(noun) && one.contains(&format!("{}:{line}:", file!()))),
                "{text}"
            );
        }
    });
}

#[test]
fn an_os_thread_keeps_its_id_and_its_name() {
    static GO_ON: fescue::sync::Semaphore = fescue::sync::Semaphore::new(0);
    const NAME: &str = "a name that is long";
    isolated(|| {
        let waiter = std::thread::Builder::new()
            .name(NAME.into())
            .spawn(|| (GO_ON.wait(), thread::current().id()).1);
        let look = || {
            inspect::dump().threads().first().map(|one| (one.id(), one.name().map(String::from)))
        };
        let seen = Vec::from_iter(std::iter::repeat_with(look).flatten().take(2));
        GO_ON.post();
        assert_eq!(seen, vec![(waiter.unwrap().join().unwrap(), Some(NAME.into())); 2]);
    });
}

#[test]
fn a_report_of_a_long_cycle_says_what_it_leaves_out() {
    static LOCKS: [Mutex<()>; 250] = [const { Mutex::new(()) }; 250];
    static ALL_HOLD: std::sync::Barrier = std::sync::Barrier::new(250);
    isolated(|| {
        let (sender, reports) = std::sync::mpsc::channel();
        inspect::on_deadlock(move |deadlock| drop(sender.send(deadlock.to_string())));
        let hold_two = |index: usize| {
            drop((LOCKS[index].lock(), ALL_HOLD.wait(), LOCKS[(index + 1) % 250].lock()))
        };
        (0..250).for_each(|index| drop(thread::spawn(move || hold_two(index))));
        let report = reports.recv().unwrap();
        assert!(
            report.matches("held by").count() == 200 && report.contains("and 50 more threads"),
            "{report}"
        );
    });
}
