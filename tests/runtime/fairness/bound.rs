//! A woken thread runs within two slices at the 90th percentile, whatever the others do.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use fescue::Runtime;
use fescue::thread::{self, JoinHandle};
use testkit::{green_only, work_unit};

use super::load::{self, Load, SLICE, Shape, from_outside, long_slices, pause};

const SAMPLES: usize = 20;

/// Enough for the busy threads to fill the queues. To wait until all have begun would take seconds.
const WARM_UP: usize = 10 * SLICE;

/// What makes a probe ready.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Cause {
    Timer,
    Socket,
    OsThread,
    SpawnFromOutside,
    SpawnAfterAccept,
    WakeByWokenThread,
}

const CAUSES: [Cause; 6] = [
    Cause::Timer,
    Cause::Socket,
    Cause::OsThread,
    Cause::SpawnFromOutside,
    Cause::SpawnAfterAccept,
    Cause::WakeByWokenThread,
];

/// Spawns a thread that runs `each` for every message, and ends when the sender is dropped.
fn serve(runtime: &Runtime, each: impl Fn() + Send + 'static) -> Sender<()> {
    let (sender, requests) = mpsc::channel();
    runtime.spawn(move || requests.iter().for_each(|()| each()));
    sender
}

/// Returns a function that makes a probe ready. When the probe runs it sends the load's count to
/// `counts`, or for a timer the units that it waited. Its threads end with the function.
fn probe<'a>(
    runtime: &'a Runtime,
    load: &'static Load,
    cause: Cause,
    counts: Sender<usize>,
) -> Box<dyn Fn() + 'a> {
    let report = move || {
        let nap = Duration::from_millis(1);
        _ = counts.send(if cause == Cause::Timer { load.oversleep(nap) } else { load.units() });
    };
    match cause {
        Cause::Timer | Cause::OsThread => {
            let probe = serve(runtime, report);
            Box::new(move || probe.send(()).unwrap())
        }
        Cause::WakeByWokenThread => {
            let probe = serve(runtime, report);
            let waker = serve(runtime, move || probe.send(()).unwrap());
            Box::new(move || waker.send(()).unwrap())
        }
        Cause::SpawnFromOutside => Box::new(move || drop(runtime.spawn(report.clone()))),
        Cause::Socket => {
            let (near, mut far) = UnixStream::pair().unwrap();
            runtime.spawn(move || {
                while far.read_exact(&mut [0]).is_ok() {
                    report();
                }
            });
            Box::new(move || (&near).write_all(&[0]).unwrap())
        }
        Cause::SpawnAfterAccept => {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let server = Server(listener.try_clone().unwrap());
            runtime.spawn(move || {
                while listener.accept().is_ok() {
                    thread::spawn(report.clone());
                }
            });
            Box::new(move || server.connect())
        }
    }
}

/// Makes `accept` on its listener fail when it is dropped.
struct Server(TcpListener);

impl Server {
    fn connect(&self) {
        TcpStream::connect(self.0.local_addr().unwrap()).unwrap();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        unsafe { libc::shutdown(std::os::fd::AsRawFd::as_raw_fd(&self.0), libc::SHUT_RDWR) };
    }
}

/// Takes the samples of one cause. Gives up, and stops the load, as soon as they are sure to fail.
fn sample(runtime: &Runtime, load: &'static Load, cause: Cause, bound: usize) -> Option<String> {
    let new_probe = || {
        let (sender, counts) = mpsc::channel();
        (probe(runtime, load, cause, sender), counts)
    };
    let (mut make_ready, mut counts) = new_probe();
    let mut waits: Vec<usize> = Vec::new();
    while waits.len() < SAMPLES && !load.is_stopped() {
        pause();
        make_ready();
        // Not earlier, since the kernel may hold up this thread before the probe is ready.
        let before = load.units();
        waits.push(loop {
            let waited = load.units() - before;
            match counts.recv_timeout(Duration::from_millis(20)) {
                Ok(count) if cause == Cause::Timer => break count,
                Ok(count) => break count.saturating_sub(before),
                // It may wait for ever, so it counts as late and another takes its place. Not soon, or
                // one stall of the monitor would make several late.
                Err(_) if waited > 20 * bound => {
                    (make_ready, counts) = new_probe();
                    break waited;
                }
                Err(_) => {}
            }
        });
        if waits.iter().filter(|&&wait| wait >= bound).count() > SAMPLES / 10 {
            load.stop();
            return Some(format!("{cause:?} waited {waits:?} units"));
        }
    }
    None
}

/// Samples all of `causes` at once, beside `groups` of `shape` for each worker.
fn assert_prompt(workers: usize, shape: Shape, groups: usize, causes: &[Cause]) {
    if !green_only() {
        return;
    }
    let (groups, bound) = (groups * workers, 2 * SLICE * workers);
    let failures: Vec<String> = from_outside(long_slices(workers), |runtime| {
        let running = Load::start(runtime, shape, groups);
        let load = running.0;
        load.warm_up(WARM_UP);
        std::thread::scope(|s| {
            let start = |&cause: &Cause| s.spawn(move || sample(runtime, load, cause, bound));
            let samplers: Vec<_> = causes.iter().map(start).collect();
            samplers.into_iter().filter_map(|sampler| sampler.join().unwrap()).collect()
        })
    });
    assert!(
        failures.is_empty(),
        "beside {groups} groups on {workers} workers, where the bound is {bound}: {failures:#?}"
    );
}

/// The tests of one shape. `groups` for each worker make a queue of three slices or more, so that
/// first come, first served fails.
macro_rules! beside {
    ($name:ident, $shape:path, $groups:literal) => {
        mod $name {
            use super::*;

            #[test]
            fn a_woken_thread_runs_within_two_slices() {
                for workers in [1, 2, 8] {
                    assert_prompt(workers, $shape, $groups, &CAUSES);
                }
            }

            #[test]
            fn ten_times_as_many_do_not_lengthen_the_wait() {
                for workers in [1, 2, 8] {
                    assert_prompt(workers, $shape, 10 * $groups, &CAUSES);
                }
            }
        }
    };
}

beside!(beside_spinners, load::spinner, 4);
beside!(beside_yielders, load::yielder, 40);
beside!(beside_pairs, load::pair, 32);
beside!(beside_pipelines, load::pipeline, 16);
beside!(beside_barriers, load::barrier, 16);
beside!(beside_fork_join_trees, load::tree, 12);
beside!(beside_spawn_chains, load::spawn_chain, 40);
beside!(beside_nappers, load::napper, 10);

/// Above, a probe may be noticed only because another one has interrupted the worker.
#[test]
fn each_cause_is_noticed_when_it_is_the_only_one() {
    for cause in CAUSES {
        assert_prompt(1, load::spinner, 4, &[cause]);
        assert_prompt(1, load::pair, 8, &[cause]);
    }
}

#[test]
fn a_longer_run_is_not_refused_for_the_number_of_brief_ones_before_it() {
    const BRIEF: usize = 10;
    if !green_only() {
        return;
    }
    let late = from_outside(long_slices(1), |runtime| {
        let running = Load::start(runtime, load::yielder, 60);
        let (load, (sender, counts)) = (running.0, mpsc::channel());
        let mut threads: Vec<_> = (0..BRIEF).map(|_| serve(runtime, || ())).collect();
        threads.push(serve(runtime, move || {
            let count = load.units();
            (0..SLICE / 10).for_each(|_| work_unit());
            _ = sender.send(count);
        }));
        let is_late = |_: &usize| {
            // Until the yielders run again, the last thread may not have parked, and its runs would merge.
            let idle = load.units();
            while load.units() == idle {
                pause();
            }
            threads.iter().for_each(|thread| thread.send(()).unwrap());
            let before = load.units();
            counts.recv().unwrap().saturating_sub(before) >= 2 * SLICE
        };
        (0..SAMPLES).filter(is_late).count()
    });
    assert!(late <= SAMPLES / 4, "{late} of {SAMPLES} were late");
}

#[test]
fn a_thread_that_is_woken_before_it_has_left_its_worker_is_as_prompt() {
    if !green_only() {
        return;
    }
    let late = from_outside(long_slices(1), |runtime| {
        let running = Load::start(runtime, load::barrier, 32);
        let load = running.0;
        // Every so many switches, a worker fires its timers as a thread leaves: this one's too.
        let is_late = move |_: &usize| {
            let before = load.units();
            thread::sleep(Duration::from_nanos(1));
            load.units() - before >= 4 * SLICE
        };
        runtime.run(|| (0..200).filter(is_late).count())
    });
    assert!(late <= 1, "{late} sleeps were late");
}

#[test]
fn a_child_is_prompt_although_its_parent_wakes_a_thread_that_computes() {
    if !green_only() {
        return;
    }
    let late = from_outside(long_slices(1), |runtime| {
        let running = Load::start(runtime, load::yielder, 60);
        let load = running.0;
        let is_late = |_: &usize| {
            let (sender, counts) = mpsc::channel();
            let parked = sender.clone();
            let heavy = serve(runtime, move || (0..SLICE / 2).for_each(|_| work_unit()));
            runtime.spawn(move || parked.send(0));
            counts.recv().unwrap();
            runtime.spawn(move || {
                let before = load.units();
                thread::spawn(move || sender.send(load.units() - before));
                heavy.send(()).unwrap();
            });
            counts.recv().unwrap() >= 2 * SLICE
        };
        (0..5).filter(is_late).count()
    });
    assert!(late <= 1, "{late} of 5 were late");
}

/// Beside yielders, has `disturb` make heavy threads ready and then wakes a probe, which must be prompt.
fn assert_prompt_behind(disturb: impl Fn(&Runtime, &'static Load) -> Vec<JoinHandle<bool>> + Sync) {
    if !green_only() {
        return;
    }
    let late = from_outside(long_slices(1), |runtime| {
        let running = Load::start(runtime, load::yielder, 10);
        let (load, (sender, counts)) = (running.0, mpsc::channel());
        let probe = serve(runtime, move || _ = sender.send(load.units()));
        let is_late = |_: &usize| {
            let heavy = disturb(runtime, load);
            probe.send(()).unwrap();
            let before = load.units();
            let waited = counts.recv().unwrap().saturating_sub(before);
            heavy.into_iter().for_each(|thread| assert!(thread.join().unwrap()));
            waited >= 2 * SLICE
        };
        (0..5).filter(is_late).count()
    });
    assert!(late <= 1, "{late} of 5 were late");
}

#[test]
fn a_brood_of_heavy_children_holds_up_no_woken_thread() {
    assert_prompt_behind(|runtime, load| {
        // Brief children first, by which the heavy ones are judged.
        for _ in 0..12 {
            let (sender, has_run) = mpsc::channel();
            runtime.spawn(move || drop(thread::spawn(move || sender.send(()))));
            has_run.recv().unwrap();
        }
        runtime.run(move || [(); 20].map(|()| thread::spawn(move || load.work(SLICE / 2)))).into()
    });
}

#[test]
fn heavy_threads_that_are_woken_for_the_first_time_hold_up_no_other() {
    assert_prompt_behind(|runtime, load| {
        let (has_begun, begun) = mpsc::channel();
        let start = move |()| {
            let (has_begun, (wake, woken)) = (has_begun.clone(), mpsc::channel());
            let compute = move || {
                has_begun.send(()).unwrap();
                woken.recv() == Ok(()) && load.work(SLICE / 2)
            };
            (wake, thread::spawn(compute))
        };
        // After a yield the parent is no woken thread, so its children's first runs are not timed.
        let crowd = runtime.run(|| [thread::yield_now(); 14].map(start));
        assert_eq!(begun.iter().take(crowd.len()).count(), crowd.len());
        crowd.iter().for_each(|(wake, _)| wake.send(()).unwrap());
        crowd.map(|(_, thread)| thread).into()
    });
}

/// Children go to the front, and each tree alone keeps the queue short.
#[test]
fn light_descendants_of_earlier_threads_hold_up_no_woken_thread() {
    fn tree(load: &'static Load, depth: u32) -> bool {
        if depth > 0 {
            (0..5).for_each(|_| drop(thread::spawn(move || tree(load, depth - 1))));
        }
        load.work(SLICE / 200)
    }
    assert_prompt_behind(|runtime, load| {
        let start = |()| {
            let (wake, woken) = mpsc::channel();
            let parent = runtime.spawn(move || woken.recv() == Ok(()) && tree(load, 2));
            // By the time that this has run, the parent has parked.
            runtime.run(|| ());
            (wake, parent)
        };
        let parents = [(); 24].map(start);
        parents.map(|(wake, parent)| (wake.send(()).unwrap(), parent).1).into()
    });
}
