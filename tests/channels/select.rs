use std::cell::Cell;
use std::panic::catch_unwind;
use std::time::{Duration, Instant};

use fescue::sync::channel::{self, RecvError, SendError};
use fescue::sync::{mpsc, select};
use fescue::thread::{self, Priority};
use testkit::{on_each_runtime, watchdog};

use crate::CAPACITIES;
use crate::support::*;

#[test]
fn ready_arms_are_equally_likely_wherever_they_stand() {
    let pick = || {
        let [(a, a_rx), (_idle, idle_rx), (b, b_rx), (c, _c_rx)] =
            [(); 4].map(|()| channel::unbounded());
        a.send(()).and(b.send(())).unwrap();
        select! {
            recv(a_rx) -> _ => 0,
            recv(idle_rx) -> _ => unreachable!(),
            recv(b_rx) -> _ => 1,
            send(c, &mut Some(())) -> _ => 2,
        }
    };
    on_each_runtime(|| {
        // In one thread, and as the first thing that each of many threads does.
        for fresh in [false, true] {
            let mut counts = [0; 3];
            for _ in 0..1500 {
                counts[if fresh { thread::spawn(pick).join().unwrap() } else { pick() }] += 1;
            }
            // Eight standard deviations either way.
            assert!(counts.iter().all(|count| (350..650).contains(count)), "{counts:?}");
        }
    });
}

#[test]
fn selects_on_both_sides_deliver_each_message_once() {
    on_each_runtime(|| {
        for capacity in CAPACITIES {
            let ((a, a_rx), (b, b_rx)) = (channel::bounded(capacity), channel::rendezvous());
            let mut all: Vec<u32> = thread::scope(|s| {
                for id in 0..3 {
                    // Half name the channels in the other order, which must not deadlock.
                    let (a, b) =
                        if id == 1 { (b.clone(), a.clone()) } else { (a.clone(), b.clone()) };
                    s.spawn(move || {
                        for n in id * 400..(id + 1) * 400 {
                            let slot = Cell::new(Some(n));
                            while select! {
                                send(a, &slot) -> sent => sent.is_err(),
                                send(b, &slot) -> sent => sent.is_err(),
                                timeout(Duration::from_micros(20)) => true,
                            } {}
                        }
                    });
                }
                drop((a, b));
                let receive = || {
                    let (mut received, mut a_open, mut b_open) = (Vec::new(), true, true);
                    while a_open || b_open {
                        select! {
                            recv(a_rx) -> n if a_open => a_open = n.map(|n| received.push(n)).is_ok(),
                            recv(b_rx) -> n if b_open => b_open = n.map(|n| received.push(n)).is_ok(),
                        }
                    }
                    received
                };
                [(); 3].map(|()| s.spawn(receive)).map(|thread| thread.join().unwrap()).concat()
            });
            all.sort();
            assert!(all.into_iter().eq(0..1200));
        }
    });
}

#[test]
fn a_select_does_not_meet_itself_and_keeps_its_message_on_a_time_out() {
    on_each_runtime(|| {
        let (tx, rx) = channel::rendezvous();
        let (mut slot, began) = (Some(String::from("kept")), Instant::now());
        select! {
            send(tx, &mut slot) -> _ => panic!("sent to itself"),
            recv(rx) -> _ => panic!("received from itself"),
            timeout(BRIEF) => assert!(began.elapsed() >= BRIEF),
        }
        assert_eq!(slot.as_deref(), Some("kept"));
        assert!(rx.try_recv().is_err() && tx.try_send(String::new()).is_err());
    });
}

#[test]
fn the_arms_that_lose_cannot_be_completed_afterwards() {
    cooperatively(|| {
        let [(a, a_rx), (b, b_rx), (c, c_rx)] = [(); 3].map(|()| channel::rendezvous());
        thread::scope(|s| {
            let selector = start(s, Priority::Normal, || {
                let mut slot = Some(3);
                select! {
                    recv(a_rx) -> _ => None,
                    recv(b_rx) -> n => n.ok().zip(slot),
                    send(c, &mut slot) -> _ => None,
                    timeout(Duration::MAX) => None,
                }
            });
            b.try_send(2).unwrap();
            assert!(a.try_send(1).is_err() && c_rx.try_recv().is_err());
            assert_eq!(selector.join().unwrap(), Some((2, 3)));
        });
    });
}

#[test]
fn disconnection_wakes_a_select_and_hands_its_message_back() {
    on_each_runtime(|| {
        let ((tx, unread), (unused, rx)) = (mpsc::sync_channel(0), mpsc::channel::<()>());
        thread::scope(|s| {
            s.spawn(move || drop((unread, unused)));
            select! { send(tx, &mut Some(1)) -> sent => assert_eq!(sent, Err(SendError(1))) }
            select! { recv(rx) -> received => assert_eq!(received, Err(RecvError)) }
        });
    });
}

#[test]
fn disabled_arms_are_never_chosen() {
    watchdog(|| {
        let (tx, rx) = channel::unbounded();
        tx.send(1).unwrap();
        let chosen = channel::select! {
            recv(rx) -> _ if false => "receive",
            send(tx, &mut Some(2)) -> _ if false => "send",
            send(tx, &mut None) -> _ => "empty slot",
            default => "default"
        };
        assert_eq!((chosen, rx.len()), ("default", 1));
        let stuck = catch_unwind(|| select! { recv(rx) -> _ if false => () }).unwrap_err();
        assert!(stuck.downcast_ref::<&str>().unwrap().contains("every arm is disabled"));
    });
}

#[test]
fn a_body_is_ordinary_code_that_may_use_or_drop_the_channels() {
    fn first_even(rx: channel::Receiver<u32>, tx: &channel::Sender<u32>) -> Result<u32, RecvError> {
        // These share their names with the macro's own variables.
        let (case, timeout) = (2, 0);
        loop {
            select! {
                default => tx.send(4).unwrap(),
                recv(&rx) -> n => {
                    let n = n?;
                    if n % case != timeout {
                        continue;
                    }
                    drop(rx);
                    return Ok(n);
                }
            }
        }
    }
    watchdog(|| {
        let (tx, rx) = channel::unbounded();
        tx.send(1).unwrap();
        assert_eq!(first_even(rx, &tx), Ok(4));
    });
}
