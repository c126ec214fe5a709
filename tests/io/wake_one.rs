//! Where only one waiter can succeed, an event does not wake them all.

use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fescue::inspect::counters;
use fescue::thread;
use testkit::{green_only, isolated, on_workers};

use crate::differential::*;
use crate::epoll::Epoll;
use crate::sockets::*;

const WAITERS: usize = 200;

/// Has all the waiters `take` one event each, which `cause` makes one at a time.
fn assert_few_wakes(take: impl Fn(usize) + Sync, cause: impl Fn() + Sync) {
    if !green_only() {
        return;
    }
    let taken = Barrier::new(2);
    let parks = on_lone_worker(|| {
        let one_by_one = || {
            let before = counters().parks;
            for _ in 0..WAITERS {
                cause();
                taken.wait();
                // Whoever else was woken runs now.
                thread::yield_now();
            }
            counters().parks - before
        };
        run_with_partner(WAITERS, |index| (take(index), taken.wait()), one_by_one).1
    });
    assert!(parks < 8 * WAITERS as u64, "{parks} parks");
}

#[test]
fn a_connection_wakes_few_acceptors_whether_or_not_they_have_duplicates() {
    isolated(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let connect = || drop(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
        assert_few_wakes(|_| drop(listener.accept().unwrap()), connect);
        assert_few_wakes(|_| drop(listener.try_clone().unwrap().accept().unwrap()), connect);
    });
}

#[test]
fn a_datagram_or_a_byte_wakes_few_readers() {
    isolated(|| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let send = || assert_eq!(socket.send_to(b"x", socket.local_addr().unwrap()).unwrap(), 1);
        assert_few_wakes(
            |_| assert_eq!(socket.try_clone().unwrap().recv(&mut [0]).unwrap(), 1),
            send,
        );
        let (reader, writer) = std::io::pipe().unwrap();
        let write = || std::io::Write::write_all(&mut &writer, b"x").unwrap();
        assert_few_wakes(|_| assert_eq!(read_text(reader.try_clone().unwrap()), text("x")), write);
    });
}

#[test]
fn an_edge_wakes_few_of_the_threads_that_share_an_epoll_instance() {
    isolated(|| {
        let (epoll, (near, far)) = (Epoll::new(), unix_pair());
        epoll.add(&near, libc::EPOLLIN | libc::EPOLLET).unwrap();
        let take =
            |_| assert_eq!((epoll.wait(-1).unwrap().len(), read_text(&near)), (1, text("x")));
        assert_few_wakes(take, || assert_eq!(send(&far, b"x", 0), Ok(1)));
    });
}

#[test]
fn acceptors_that_wait_behind_another_time_out_and_see_a_shutdown() {
    both_give((vec![Err(libc::EAGAIN); 5], vec![Err(libc::EINVAL); 5]), || {
        let (listener, _) = listener();
        let accept = |_| outcome(listener.accept()).map(drop);
        let set_timeout = |tv_usec| {
            set_option(&listener, libc::SO_RCVTIMEO, libc::timeval { tv_sec: 0, tv_usec })
        };
        set_timeout(MOMENT.as_micros() as _);
        let timed_out = run_with_partner(5, |index| after_timeout(|| accept(index)), || ()).0;
        set_timeout(0);
        let shut_out = run_with_partner(5, accept, || shut_down(&listener, libc::SHUT_RDWR)).0;
        (timed_out, shut_out)
    });
}

#[test]
fn every_connection_is_accepted_by_threads_of_several_runtimes_and_priorities() {
    const EACH: usize = 10;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let accept = |index: usize| {
        thread::current().set_priority(
            [thread::Priority::Normal, thread::Priority::Low][usize::from(index == 0)],
        );
        (0..EACH).filter(|_| listener.accept().is_ok()).count()
    };
    let connect = || {
        (0..10 * EACH)
            .for_each(|_| drop(TcpStream::connect(listener.local_addr().unwrap()).unwrap()))
    };
    let serve =
        |workers: usize| on_workers(workers + 1, || run_with_partner(10, accept, connect).0);
    assert_eq!(run_with_partner(2, serve, || ()).0, [[EACH; 10]; 2]);
}

#[test]
fn an_acceptor_does_not_wait_behind_one_whose_runtime_is_stuck() {
    if !green_only() {
        return;
    }
    let ((listener, address), is_accepted) = (listener(), AtomicBool::new(false));
    let accept = || drop(listener.accept());
    let connect = || drop(TcpStream::connect(address).unwrap());
    let elsewhere = || on_lone_worker(|| (until(accept, connect), is_accepted.store(true, SeqCst)));
    let keep_the_worker = || {
        std::thread::scope(|s| {
            s.spawn(elsewhere);
            while !is_accepted.load(SeqCst) {
                std::hint::spin_loop();
            }
        });
        connect();
    };
    testkit::on_runtime(testkit::runtime(1).max_spares(0).preemption(false), || {
        until(accept, keep_the_worker)
    });
}
