//! The poller under load: many connections, busy workers and stalled peers.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fescue::thread;
use testkit::{green_only, isolated, on_each_runtime, on_runtime, on_workers, os_threads, runtime};

use crate::differential::*;
use crate::sockets::*;

fn echo(mut stream: &TcpStream) {
    let mut buffer = [0; 256];
    while let Ok(count @ 1..) = stream.read(&mut buffer) {
        if stream.write_all(&buffer[..count]).is_err() {
            return;
        }
    }
}

fn round_trips(mut stream: &TcpStream, count: u64) {
    for round in 0..count {
        let mut reply = [0; 8];
        stream.write_all(&round.to_le_bytes()).unwrap();
        stream.read_exact(&mut reply).unwrap();
        assert_eq!(u64::from_le_bytes(reply), round);
    }
}

pub fn converse(count: u64) {
    let (near, far) = tcp_pair();
    thread::scope(|s| {
        s.spawn(|| echo(&far));
        round_trips(&near, count);
        near.shutdown(Shutdown::Both).unwrap();
    });
}

#[test]
fn ready_sockets_are_served_while_every_worker_spins_or_yields() {
    let pastimes: [(fn(), bool); 2] = [(std::hint::spin_loop, true), (thread::yield_now, false)];
    for workers in [1, 2] {
        for (pastime, preemption) in pastimes {
            on_runtime(runtime(workers).max_spares(0).preemption(preemption), || {
                let done = AtomicBool::new(false);
                let pass_time = |_| {
                    while !done.load(SeqCst) {
                        pastime();
                    }
                };
                run_with_partner(2 * workers, pass_time, || {
                    (converse(20), done.store(true, SeqCst))
                });
            });
        }
    }
}

#[test]
fn a_ready_socket_is_served_while_the_only_worker_is_blocked() {
    on_workers(1, || {
        let ((near, far), (reader, writer)) = (unix_pair(), std::io::pipe().unwrap());
        let relay = || (read_text(&near), (&writer).write(b"x")).0;
        let (relayed, _) = pair(relay, || {
            send(&far, b"go", 0).unwrap();
            let fd = std::os::fd::AsRawFd::as_raw_fd(&reader);
            let mut entry = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
            unsafe { libc::ppoll(&mut entry, 1, std::ptr::null(), std::ptr::null()) }
        });
        assert_eq!(relayed, text("go"));
    });
}

#[test]
fn no_wake_up_is_lost_among_many_conversations() {
    on_each_runtime(|| _ = run_with_partner(20, |_| converse(150), || ()));
}

#[test]
fn a_worker_that_sleeps_in_the_poller_wakes_for_timers_spawns_and_sockets() {
    testkit::watchdog(|| {
        let runtime = runtime(1).max_spares(0).build().unwrap();
        let (near, far) = tcp_pair();
        let server = runtime.spawn(move || echo(&far));
        for _ in 0..200 {
            runtime.run(|| thread::sleep(Duration::from_micros(50)));
            round_trips(&near, 1);
        }
        near.shutdown(Shutdown::Both).unwrap();
        server.join().unwrap();
    });
}

#[test]
fn a_runtime_whose_threads_all_wait_for_sockets_falls_silent() {
    let switches = || {
        let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
        unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) };
        let micros = |time: libc::timeval| time.tv_sec * 1_000_000 + time.tv_usec;
        (usage.ru_nvcsw, micros(usage.ru_utime) + micros(usage.ru_stime))
    };
    isolated(|| {
        let (near, far) = tcp_pair();
        until(
            || on_workers(2, || echo(&far)),
            || {
                round_trips(&near, 10);
                // One that polls or spins never gets out of this loop.
                loop {
                    let before = switches();
                    std::thread::sleep(10 * MOMENT);
                    if switches().0 - before.0 <= 1 && switches().1 - before.1 < 2_000 {
                        break near.shutdown(Shutdown::Both);
                    }
                }
            },
        );
    });
}

#[test]
fn a_peer_that_never_reads_stalls_only_its_own_thread() {
    on_lone_worker(|| {
        let (stalled, deaf) = tcp_pair();
        let flood = || outcome((&stalled).write_all(&pattern(FLOOD)));
        let ending = until(flood, || (deaf.peek(&mut [0]), converse(100), reset(&deaf)));
        assert_eq!(ending, Err(libc::ECONNRESET));
    });
}

#[test]
fn thousands_of_connections_need_only_a_handful_of_os_threads() {
    const WORKERS: usize = 2;
    let (idle, busy) = if green_only() { (9_000, 100) } else { (200, 10) };
    isolated(|| {
        reserve_descriptors(2 * (idle + busy) as u64 + 100);
        let (before, greeted) = (os_threads(), AtomicUsize::new(0));
        let during = on_workers(WORKERS, || {
            let (listener, address) = listener();
            thread::scope(|s| {
                s.spawn(|| {
                    for stream in listener.incoming().take(idle + busy) {
                        let greeted = &greeted;
                        s.spawn(move || (greeted.fetch_add(1, SeqCst), echo(&stream.unwrap())));
                    }
                });
                let connect = || TcpStream::connect(address).unwrap();
                let idlers: Vec<_> = (0..idle).map(|_| connect()).collect();
                let work = |_| (round_trips(&connect(), 100), os_threads()).1;
                let during = run_with_partner(busy, work, || ()).0.into_iter().max().unwrap();
                for idler in &idlers {
                    round_trips(idler, 1);
                    // Thousands of ports in `TIME_WAIT` would slow down the next run.
                    reset(idler);
                }
                during
            })
        });
        assert_eq!(greeted.into_inner(), idle + busy);
        // A worker that a crowded machine holds up looks blocked, and gets a spare.
        assert!(!green_only() || during < 20, "{before} became {during}");
    });
}

#[test]
fn a_dump_shows_that_a_thread_waits_for_io() {
    if !green_only() {
        return;
    }
    isolated(|| {
        on_lone_worker(|| {
            let (near, far) = unix_pair();
            let waits_for_io =
                |info: &fescue::inspect::ThreadInfo| info.wait().is_some_and(|w| w.kind() == "I/O");
            let look = || {
                while !fescue::inspect::dump().threads().iter().any(waits_for_io) {
                    thread::yield_now();
                }
                send(&far, b"seen", 0)
            };
            assert_eq!(until(|| read_text(&near), look), text("seen"));
        });
    });
}
