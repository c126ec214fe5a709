//! What it costs that unchanged code works: other crates' locks through the hooks, the hooks on OS
//! threads, and the first `spawn`.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::process::Command;
use std::sync::mpsc;

use fescue::Runtime;

use super::{ROW, Section, medians_by_turns, nanos_each};

pub const LIBRARIES: Section = Section {
    name: "libraries",
    heading: "Contended by 64 threads on two cores | green, ns | OS threads, ns | ratio",
    cases: &["std Mutex", "parking_lot Mutex", "std sync_channel", "crossbeam bounded"],
    measure: libraries,
};

pub const HOOKS: Section = Section {
    name: "hooks",
    heading: "On an OS thread | through the hook, ns | straight to libc, ns",
    cases: &["clock_gettime", "read"],
    measure: hooks,
};

pub const START: Section = Section {
    name: "start",
    heading: "First in the process | spawn returns, µs | joined, µs",
    cases: &["fescue", "std"],
    measure: start,
};

const THREADS: usize = 64;
const OPERATIONS: usize = 256_000;
const EACH: usize = OPERATIONS / THREADS;

/// Runs `body(number)` on [`THREADS`] threads at once.
type Crowd = fn(&(dyn Fn(usize) + Sync));

macro_rules! crowd_of {
    ($root:ident) => {
        |body| {
            let all_there = $root::sync::Barrier::new(THREADS);
            let run = |number: usize| (all_there.wait(), body(number)).1;
            $root::thread::scope(|s| {
                (0..THREADS).for_each(|number| drop(s.spawn(move || run(number))))
            });
        }
    };
}

/// Long enough that others find the lock taken.
fn critical_section(count: &mut usize) {
    (0..200).for_each(|i| _ = black_box(i));
    *count += 1;
}

fn contend(case: &str, crowd: Crowd) {
    match case {
        "std Mutex" => {
            let lock: std::sync::Mutex<usize> = std::sync::Mutex::new(0);
            crowd(&|_: usize| (0..EACH).for_each(|_| critical_section(&mut lock.lock().unwrap())));
            assert_eq!(lock.into_inner().unwrap(), OPERATIONS);
        }
        "parking_lot Mutex" => {
            let lock: parking_lot::Mutex<usize> = parking_lot::Mutex::new(0);
            crowd(&|_: usize| (0..EACH).for_each(|_| critical_section(&mut lock.lock())));
            assert_eq!(lock.into_inner(), OPERATIONS);
        }
        "std sync_channel" => {
            let (send, receive) = mpsc::sync_channel(16);
            let receive: std::sync::Mutex<mpsc::Receiver<usize>> = receive.into();
            crowd(&|number: usize| match number {
                0 => assert_eq!(
                    receive.lock().unwrap().iter().take(OPERATIONS - EACH).count(),
                    OPERATIONS - EACH
                ),
                _ => (0..EACH).for_each(|item| send.send(item).unwrap()),
            });
        }
        _ => {
            let (send, receive) = crossbeam_channel::bounded(16);
            crowd(&|number: usize| match number % 2 {
                0 => assert_eq!(receive.iter().take(EACH).count(), EACH),
                _ => (0..EACH).for_each(|item| send.send(item).unwrap()),
            });
        }
    }
}

fn libraries(case: &str) -> Vec<String> {
    let time = |crowd: Crowd| -> f64 { nanos_each(OPERATIONS, || contend(case, crowd)) };
    let runtime = Runtime::builder().workers(2).build().unwrap();
    let [green, on_os] =
        medians_by_turns([&mut || runtime.run(|| time(crowd_of!(fescue))), &mut || {
            time(crowd_of!(std))
        }]);
    vec![format!("{green:.0}"), format!("{on_os:.0}"), format!("{:.2}", green / on_os)]
}

fn hooks(case: &str) -> Vec<String> {
    const CALLS: usize = 1_000_000;
    type Call = unsafe extern "C" fn(c_int, *mut c_void, usize) -> isize;
    fescue::thread::spawn(|| ()).join().unwrap();
    let (name, first) =
        if case == "read" { (c"read", -1) } else { (c"clock_gettime", libc::CLOCK_MONOTONIC) };
    let time = |scope: *mut c_void| -> f64 {
        let mut room: [u64; 2] = [0; 2];
        // SAFETY: both take a number and a pointer to 16 bytes, and the clock ignores the third.
        unsafe {
            let call: Call = std::mem::transmute(libc::dlsym(scope, name.as_ptr()));
            let calls = || (0..CALLS).for_each(|_| _ = call(first, room.as_mut_ptr().cast(), 16));
            nanos_each(CALLS, calls)
        }
    };
    medians_by_turns([&mut || time(libc::RTLD_DEFAULT), &mut || time(libc::RTLD_NEXT)])
        .map(|nanos| format!("{nanos:.1}"))
        .into()
}

/// A process can measure this only once, so the row is the median of many.
fn start(case: &str) -> Vec<String> {
    const ONCE: &str = "once ";
    const PROCESSES: usize = 21;
    if let Some(case) = case.strip_prefix(ONCE) {
        return start_once(case);
    }
    let in_new_process = |_: usize| -> Vec<u64> {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([ROW, START.name, &format!("{ONCE}{case}")]);
        let row = String::from_utf8(command.output().unwrap().stdout).unwrap();
        row.split('|').filter_map(|cell| cell.trim().parse().ok()).collect()
    };
    let mut rows: Vec<Vec<u64>> = (0..PROCESSES).map(in_new_process).collect();
    rows.sort();
    rows[PROCESSES / 2].iter().map(u64::to_string).collect()
}

fn start_once(case: &str) -> Vec<String> {
    let mut spawned: f64 = 0.0;
    macro_rules! first_thread {
        ($root:ident) => {{
            let mut handle: Option<$root::thread::JoinHandle<()>> = None;
            spawned = nanos_each(1_000, || handle = Some($root::thread::spawn(|| ())));
            handle.unwrap().join().unwrap()
        }};
    }
    let joined =
        nanos_each(
            1_000,
            || if case == "std" { first_thread!(std) } else { first_thread!(fescue) },
        );
    vec![format!("{spawned:.0}"), format!("{joined:.0}")]
}
