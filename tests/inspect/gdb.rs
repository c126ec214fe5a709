//! The script for gdb, with the real one.

use std::hint::black_box;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fescue::inspect::{self, ThreadState};
use fescue::sync::Semaphore;
use fescue::thread::{self, Builder, Priority};
use testkit::{green_only, not_tested, runtime, watchdog};

const SUBJECT: &str = "IS_UNDER_GDB";

#[inline(never)]
fn waits_here() {
    static NEVER: Semaphore = Semaphore::new(0);
    black_box(NEVER.acquire()).forget();
}

#[inline(never)]
fn spins_here() {
    SPINNING.fetch_add(1, SeqCst);
    while black_box(true) {}
}

static SPINNING: AtomicUsize = AtomicUsize::new(0);

/// Has 20 parked threads, one that runs and one that has been preempted, until its input ends.
fn be_the_subject() {
    unsafe { libc::prctl(libc::PR_SET_PTRACER, libc::PR_SET_PTRACER_ANY) };
    // Slices never end, since gdb cannot show a thread that it has stopped in a switch.
    let runtime = runtime(1).slice(Duration::from_secs(3600)).stack_size(64 << 10).build().unwrap();
    runtime.run(|| {
        (0..20).for_each(|index| {
            drop(Builder::new().name(format!("waiter-{index}")).spawn(waits_here))
        });
    });
    let parked = || {
        inspect::dump().threads().iter().filter(|one| one.state() == ThreadState::Parked).count()
    };
    while parked() < 20 {}
    runtime.spawn(|| {
        let preempt = || {
            while SPINNING.load(SeqCst) == 0 {
                thread::sleep(Duration::from_millis(1));
            }
            spins_here();
        };
        Builder::new().priority(Priority::High).spawn(preempt).unwrap();
        spins_here();
    });
    while SPINNING.load(SeqCst) < 2 {}
    println!("\nis ready");
    std::io::stdin().lines().count();
    std::process::exit(0);
}

fn gdb(arguments: &[&str], commands: &[&str]) -> String {
    let mut gdb = Command::new("gdb");
    // The script is the one in the program's own section, as for rust-gdb's.
    gdb.args([
        "-nx",
        "-batch",
        "-iex",
        "set auto-load safe-path /",
        "-iex",
        "set debuginfod enabled off",
    ]);
    gdb.args(commands.iter().flat_map(|command| ["-ex", command]));
    let output = gdb.arg(std::env::current_exe().unwrap()).args(arguments).output().unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
}

#[test]
fn it_lists_the_threads_and_shows_their_frames_in_a_live_process_and_in_a_core() {
    if std::env::var_os(SUBJECT).is_some() {
        be_the_subject();
    } else if !green_only() {
        return;
    } else if !Command::new("gdb")
        .args(["-nx", "-batch", "-ex", "python 1"])
        .output()
        .is_ok_and(|gdb| gdb.status.success())
    {
        return not_tested("there is no gdb with Python");
    }
    watchdog(|| {
        let mut subject = Command::new(std::env::current_exe().unwrap());
        subject.args([std::thread::current().name().unwrap(), "--exact", "--nocapture"]);
        // Each arena would add 64 MiB to the core.
        subject
            .env(SUBJECT, "1")
            .env("MALLOC_ARENA_MAX", "1")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut subject = subject.spawn().unwrap();
        BufReader::new(subject.stdout.as_mut().unwrap())
            .lines()
            .find(|line| line.as_ref().unwrap() == "is ready")
            .unwrap()
            .unwrap();
        let core = format!("{}/core-{}", env!("CARGO_TARGET_TMPDIR"), subject.id());
        let commands =
            ["fescue bt all", "fescue thread waiter-7", "echo selected\\n", "bt", "fescue thread"];
        let live = gdb(
            &["-p", &subject.id().to_string()],
            &[&commands[..], &[&format!("gcore {core}")]].concat(),
        );
        subject.wait().unwrap();
        if live.contains("ptrace: Operation not permitted") {
            return not_tested("this user may not attach to a process");
        }
        let dead = gdb(&["-iex", "set libthread-db-search-path none", &core], &commands);
        std::fs::remove_file(core).unwrap();
        for text in [live, dead] {
            let (all, one) = text.split_once("selected\n").unwrap();
            let count = |part: &str| {
                all.lines()
                    .filter(|line| line.starts_with(['#', ' ']) && line.contains(part))
                    .count()
            };
            assert_eq!(
                (count("'waiter-"), count("parked in Semaphore"), count("waits_here")),
                (20, 20, 20),
                "{text}"
            );
            assert!(count("spins_here") >= 2 && one.contains("waits_here"), "{text}");
        }
    });
}
