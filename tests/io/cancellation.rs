//! A cancel or a deadline ends socket and pipe calls, alike on every kind of thread.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use fescue::thread::{self, Thread};
use testkit::{Child, green_only, isolated, on_runtime, on_workers, runtime, watchdog};

use crate::differential::*;
use crate::sockets::*;

/// Runs `test` on an OS thread, on a green thread that parks, and on one that has its worker to itself.
fn on_each_kind(test: impl Fn() + Sync) {
    watchdog(|| std::thread::scope(|s| drop(s.spawn(&test))));
    on_lone_worker(&test);
    on_workers(1, || thread::blocking(&test));
}

/// What `call` gives when an OS thread cancels its thread in the middle.
fn cancelled_in<T>(call: impl FnOnce() -> T) -> T {
    let own = thread::current();
    std::thread::spawn(move || (std::thread::sleep(MOMENT), own.cancel()));
    call()
}

/// A listener that completes no more handshakes, and the connections that fill it.
fn full_listener() -> (TcpListener, Vec<TcpStream>) {
    let (listener, address) = listener();
    set_backlog(&listener, 0);
    let first = TcpStream::connect(address).unwrap();
    let mut entry = libc::pollfd { fd: listener.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    assert_eq!(unsafe { libc::poll(&mut entry, 1, -1) }, 1);
    (listener, vec![first])
}

type Guard<'a> = &'a dyn Fn(&dyn Fn() -> Outcome<()>) -> Outcome<()>;

/// Each makes a call that would wait for ever, inside the guard.
const WAITS: [fn(Guard) -> Outcome<()>; 9] = [
    |guard| {
        let (listener, _) = listener();
        guard(&|| outcome(listener.accept()).map(drop))
    },
    |guard| {
        let (near, _far) = tcp_pair();
        near.set_read_timeout(Some(AGES)).unwrap();
        guard(&|| read_text(&near).map(drop))
    },
    |guard| {
        let (near, _far) = unix_pair();
        fill(&near);
        guard(&|| outcome((&near).write_all(b"x")))
    },
    |guard| {
        let (listener, _waiting) = full_listener();
        guard(&|| outcome(TcpStream::connect(listener.local_addr().unwrap())).map(drop))
    },
    |guard| {
        let (listener, _waiting) = full_listener();
        guard(&|| {
            outcome(TcpStream::connect_timeout(&listener.local_addr().unwrap(), AGES)).map(drop)
        })
    },
    |guard| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        guard(&|| outcome(socket.recv_from(&mut [0])).map(drop))
    },
    |guard| {
        let (reader, _writer) = std::io::pipe().unwrap();
        guard(&|| read_text(&reader).map(drop))
    },
    |guard| {
        let (_reader, writer) = std::io::pipe().unwrap();
        guard(&|| outcome((&writer).write_all(&vec![0; FLOOD])))
    },
    |guard| {
        let ((near, _far), (_reader, writer)) = (tcp_pair(), std::io::pipe().unwrap());
        guard(&|| outcome(std::io::copy(&mut &near, &mut &writer)).map(drop))
    },
];

#[test]
fn a_cancel_ends_each_call_that_waits_and_each_that_would() {
    for wait in WAITS {
        on_each_kind(|| {
            assert_eq!(
                wait(&|call| cancelled_in(
                    || call().or_else(|first| call().map_err(|next| first + next))
                )),
                Err(2 * libc::ECANCELED)
            )
        });
    }
}

#[test]
fn a_deadline_does_the_same_and_leaves_nothing_behind() {
    on_each_kind(|| {
        for wait in WAITS {
            assert_eq!(
                wait(&|call| after_timeout(|| thread::with_timeout(MOMENT, call))),
                Err(libc::ETIMEDOUT)
            );
            assert_eq!(
                wait(&|call| thread::with_timeout(Duration::ZERO, call)),
                Err(libc::ETIMEDOUT)
            );
        }
        let (near, far) = unix_pair();
        std::thread::spawn(move || (std::thread::sleep(MOMENT), send(&far, b"x", 0)));
        assert_eq!(thread::with_timeout(Duration::MAX, || read_text(&near)), text("x"));
    });
}

#[test]
fn a_call_that_has_moved_bytes_returns_their_count() {
    on_each_kind(|| {
        let ((near, far), bytes) = (tcp_pair(), pattern(FLOOD));
        let written = cancelled_in(|| (&near).write(&bytes)).unwrap();
        near.shutdown(std::net::Shutdown::Write).unwrap();
        assert!(written < FLOOD && thread::shielded(|| read_all(&far)) == bytes[..written]);
        let (near, far) = unix_pair();
        assert_eq!(
            (send(&far, b"part", 0), recv(&near, 10, libc::MSG_WAITALL)),
            (Ok(4), text("part"))
        );
    });
}

#[test]
fn a_cancelled_thread_can_do_what_needs_no_wait_and_say_goodbye_under_a_shield() {
    on_each_kind(|| {
        let (near, far) = unix_pair();
        thread::current().cancel();
        assert_eq!((send(&far, b"x", 0), read_text(&near)), (Ok(1), text("x")));
        assert_eq!(recv(&near, 1, libc::MSG_DONTWAIT), Err(libc::EAGAIN));
        let reader =
            std::thread::spawn(move || (std::thread::sleep(MOMENT), read_all(far).len()).1);
        thread::shielded(|| {
            assert_eq!(thread::with_timeout(MOMENT, || read_text(&near)), Err(libc::ETIMEDOUT));
            (&near).write_all(&vec![0; FLOOD]).unwrap();
        });
        near.shutdown(std::net::Shutdown::Write).unwrap();
        assert_eq!(reader.join().unwrap(), FLOOD);
    });
}

#[test]
fn waits_that_are_not_on_a_socket_or_a_pipe_go_on() {
    on_each_kind(|| unsafe {
        let (near, _far) = unix_pair();
        let (epoll, counter) =
            (libc::epoll_create1(0), std::fs::File::from_raw_fd(libc::eventfd(0, 0)));
        let mut entries =
            [libc::pollfd { fd: near.as_raw_fd(), events: libc::POLLIN, revents: 0 }; 2];
        let millis = MOMENT.as_millis() as i32;
        assert_eq!(
            cancelled_in(|| libc::epoll_wait(epoll, &mut std::mem::zeroed(), 1, 3 * millis)),
            0
        );
        assert_eq!(after_timeout(|| libc::poll(entries.as_mut_ptr(), 2, millis)), 0);
        after_timeout(|| std::thread::sleep(MOMENT));
        let writer = counter.try_clone().unwrap();
        std::thread::spawn(move || {
            (std::thread::sleep(MOMENT), (&writer).write(&1u64.to_ne_bytes()))
        });
        assert_eq!(outcome((&counter).read(&mut [0; 8])), Ok(8));
        libc::close(epoll);
    });
}

#[test]
fn printing_to_a_full_pipe_goes_on() {
    let print = || {
        thread::current().cancel();
        (0..100).for_each(|_| println!("{}", "x".repeat(60_000)));
    };
    isolated(|| on_workers(1, print));
}

#[test]
fn a_cancel_that_races_with_a_read_is_never_lost_and_loses_no_byte() {
    for workers in [1, 2] {
        on_workers(workers, || {
            for round in 0..300 {
                let (near, far) = unix_pair();
                thread::scope(|s| {
                    let reader = s
                        .spawn(|| std::iter::from_fn(|| read_text(&near).ok()).collect::<String>());
                    (0..round % 5).for_each(|_| (send(&far, b"x", 0), thread::yield_now()).1);
                    reader.thread().cancel();
                    let read = reader.join().unwrap()
                        + &recv(&near, 9, libc::MSG_DONTWAIT).unwrap_or_default();
                    assert_eq!(read.len(), round % 5);
                });
            }
        });
    }
}

#[test]
fn ten_thousand_threads_are_cancelled_in_accept_read_write_and_connect() {
    isolated(|| {
        limit_descriptors(4_000);
        let (count, begun) = (if green_only() { 10_000 } else { 200 }, AtomicUsize::new(0));
        let ((listener, _), (full, _waiting), (near, _far)) =
            (listener(), full_listener(), unix_pair());
        fill(&near);
        let wait = |index: usize| {
            begun.fetch_add(1, SeqCst);
            let result = match index % 4 {
                0 => listener.accept().map(drop),
                1 => (&near).read_exact(&mut [0]),
                2 => (&near).write_all(b"x"),
                _ => TcpStream::connect(full.local_addr().unwrap()).map(drop),
            };
            assert_eq!(outcome(result), Err(libc::ECANCELED));
        };
        on_runtime(runtime(2).max_spares(0), || {
            thread::scope(|s| {
                let threads = Vec::from_iter((0..count).map(|index| s.spawn(move || wait(index))));
                while begun.load(SeqCst) < count {
                    thread::sleep(MOMENT);
                }
                // Half one by one, and the rest through their scope.
                threads.iter().take(count / 2).for_each(|one| one.thread().cancel());
                threads.into_iter().take(count / 2).for_each(|one| one.join().unwrap());
                s.cancel();
            });
        });
    });
}

#[test]
fn a_timeout_ends_a_ureq_request_to_a_server_that_drips() {
    on_each_kind(|| {
        let (listener, address) = listener();
        std::thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            let mut reply = b"HTTP/1.1 200 OK\r\nContent-Length: 999999999\r\n\r\n"
                .iter()
                .chain(b"x".iter().cycle());
            while stream.write_all(&[*reply.next().unwrap()]).is_ok() {
                std::thread::sleep(Duration::from_millis(3));
            }
        });
        let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
        let request =
            || agent.get(format!("http://{address}/")).call()?.body_mut().read_to_string();
        let error = thread::with_deadline(Instant::now() + 10 * MOMENT, request).unwrap_err();
        let is_timeout = matches!(&error, ureq::Error::Timeout(_))
            || matches!(&error, ureq::Error::Io(error) if error.kind() == ErrorKind::TimedOut);
        assert!(is_timeout, "{error:?}");
    });
}

#[test]
fn an_adopted_thread_is_cancelled_through_its_handle_or_with_the_default_runtime() {
    isolated(|| {
        fescue::adopt_std_threads().unwrap();
        let (sender, results) = mpsc::channel();
        let accept = move || sender.send(outcome(listener().0.accept()).map(drop)).unwrap();
        let handles = [std::thread::spawn(accept.clone()), std::thread::spawn(accept)];
        assert_eq!(
            Thread::of_adopted(&handles[0]).map(|thread| thread.cancel()).is_some(),
            green_only()
        );
        if green_only() {
            assert_eq!(results.recv().unwrap(), Err(libc::ECANCELED));
            assert!(
                !handles[1].is_finished() && fescue::Runtime::shutdown_default(AGES).is_empty()
            );
            assert_eq!(results.try_recv().unwrap(), Err(libc::ECANCELED));
        }
    });
}

#[test]
fn a_cancelled_thread_can_poll_without_waiting_and_start_a_child() {
    on_each_kind(|| {
        let (near, _far) = unix_pair();
        let mut entry = libc::pollfd { fd: near.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        thread::current().cancel();
        assert!((0..100_000).all(|_| unsafe { libc::poll(&mut entry, 1, 0) } == 0));
        let mut slow_to_start = std::process::Command::new("true");
        unsafe { slow_to_start.pre_exec(|| Ok(_ = libc::usleep(20_000))) };
        assert!(slow_to_start.status().unwrap().success());
    });
}

#[test]
fn an_accept_whose_connection_another_takes_is_cancelled_too() {
    on_workers(1, || {
        for _ in 0..400 {
            let (listener, address) = listener();
            thread::scope(|s| {
                s.spawn(|| while listener.accept().is_ok() {});
                let _streams = std::thread::scope(|outside| {
                    let connect_and_take = || {
                        let stream = TcpStream::connect(address).unwrap();
                        drop(thread::with_timeout(Duration::ZERO, || listener.accept()));
                        stream
                    };
                    outside.spawn(move || [(); 8].map(|()| connect_and_take())).join().unwrap()
                });
                s.cancel();
            });
        }
    });
}

#[test]
fn the_program_may_reset_take_or_wait_for_any_real_time_signal() {
    extern "C" fn nothing(_: i32) {}
    let times_out = || {
        let (near, _far) = unix_pair();
        assert_eq!(thread::with_timeout(MOMENT, || read_text(&near)), Err(libc::ETIMEDOUT));
    };
    Child::new("signals").with_no_other_thread().passes(|| unsafe {
        let (middle, mut set) = (libc::SIGRTMIN().midpoint(libc::SIGRTMAX()), std::mem::zeroed());
        for handler in [libc::SIG_DFL, nothing as *const () as usize, libc::SIG_DFL] {
            times_out();
            libc::signal(middle, handler);
        }
        libc::sigaddset(&mut set, middle);
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
        libc::raise(middle);
        times_out();
        assert_eq!(libc::sigtimedwait(&set, std::ptr::null_mut(), &std::mem::zeroed()), middle);
    });
}

#[test]
fn a_signal_handler_may_write_while_a_scoped_thread_ends() {
    static SIGNALS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn write_nothing(_: i32) {
        unsafe { libc::write(libc::STDIN_FILENO, c"".as_ptr().cast(), 0) };
        // On a slow machine the handlers would leave the thread no time to end.
        if SIGNALS.fetch_add(1, SeqCst) == 30_000 {
            unsafe { libc::signal(libc::SIGUSR1, libc::SIG_IGN) };
        }
    }
    isolated(|| {
        unsafe { libc::signal(libc::SIGUSR1, write_nothing as *const () as usize) };
        on_lone_worker(|| {
            let period =
                libc::timespec { tv_sec: 0, tv_nsec: 5 * testkit::unit_time().as_nanos() as i64 };
            let mut timer = std::ptr::null_mut();
            unsafe {
                let mut event: libc::sigevent = std::mem::zeroed();
                (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, libc::SIGUSR1);
                event.sigev_notify_thread_id = libc::gettid();
                assert_eq!(libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer), 0);
                libc::timer_settime(
                    timer,
                    0,
                    &libc::itimerspec { it_value: period, it_interval: period },
                    std::ptr::null_mut(),
                );
            }
            while SIGNALS.load(SeqCst) < 30_000 {
                thread::scope(|s| (0..10).for_each(|_| drop(s.spawn(|| ()))));
            }
        });
    });
}

#[test]
fn a_batch_of_datagrams_that_is_cut_short_leaves_no_error_behind() {
    on_each_kind(|| unsafe {
        let (near, far) = std::os::unix::net::UnixDatagram::pair().unwrap();
        let mut messages: [libc::mmsghdr; 2] = std::mem::zeroed();
        far.send(b"").unwrap();
        let receive =
            || libc::recvmmsg(near.as_raw_fd(), messages.as_mut_ptr(), 2, 0, std::ptr::null_mut());
        assert_eq!(thread::with_timeout(MOMENT, receive), 1);
        assert!(near.take_error().unwrap().is_none());
    });
}
