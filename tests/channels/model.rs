//! Random programs, run on a channel and on a plain queue that says what should happen.

use std::collections::VecDeque;
use std::time::Duration;

use fescue::sync::channel::{self, RecvTimeoutError, TryRecvError, TrySendError};
use fescue::sync::{Arc, select};
use fescue::thread::{self, Priority};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::CAPACITIES;
use crate::support::{cooperatively, start};

fn check<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let seed = RngSeed::Fixed(0x0fe5_c0e5);
    let config = Config { cases, rng_seed: seed, failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&strategy, |value| {
        test(value);
        Ok(())
    });
    outcome.unwrap();
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Send,
    SelectSend,
    Receive,
    TimedReceive,
    SelectReceive,
    CloneSender,
    DropSender,
    CloneReceiver,
    DropReceiver,
}

#[test]
fn operations_that_do_not_wait_match_a_queue() {
    use Step::*;
    let step = prop_oneof![
        10 => prop::sample::select(&[Send, SelectSend]),
        8 => prop::sample::select(&[Receive, TimedReceive, SelectReceive]),
        2 => prop::sample::select(&[CloneSender, DropSender, CloneReceiver, DropReceiver]),
    ];
    let programs = (prop::sample::select(&CAPACITIES), prop::collection::vec(step, 0..80));
    let program = |(capacity, steps): (usize, Vec<Step>)| {
        let (tx, rx) = channel::bounded::<(usize, Arc<()>)>(capacity);
        let (mut senders, mut receivers) = (vec![tx], vec![rx]);
        let (mut queue, alive) = (VecDeque::new(), Arc::new(()));
        for (n, step) in steps.into_iter().enumerate() {
            match (step, senders.last(), receivers.last()) {
                (Send | SelectSend, Some(tx), rx) => {
                    let mut slot = Some((n, Arc::clone(&alive)));
                    let actual = match step {
                        Send => tx.try_send(slot.unwrap()),
                        _ => select! {
                            send(tx, &mut slot) -> sent => sent.map_err(TrySendError::from),
                            default => Err(TrySendError::Full(slot.unwrap())),
                        },
                    };
                    let message = (n, Arc::clone(&alive));
                    if rx.is_none() {
                        assert_eq!(actual, Err(TrySendError::Disconnected(message)));
                    } else if queue.len() == capacity {
                        assert_eq!(actual, Err(TrySendError::Full(message)));
                    } else {
                        assert_eq!(actual, Ok(()));
                        queue.push_back(n);
                    }
                }
                (Receive | TimedReceive | SelectReceive, tx, Some(rx)) => {
                    let actual = match step {
                        Receive => rx.try_recv(),
                        TimedReceive => rx.recv_timeout(Duration::ZERO).map_err(|e| match e {
                            RecvTimeoutError::Timeout => TryRecvError::Empty,
                            RecvTimeoutError::Disconnected => TryRecvError::Disconnected,
                        }),
                        _ => select! {
                            recv(rx) -> message => message.map_err(TryRecvError::from),
                            default => Err(TryRecvError::Empty),
                        },
                    };
                    let error = tx.map_or(TryRecvError::Disconnected, |_| TryRecvError::Empty);
                    assert_eq!(actual.map(|message| message.0), queue.pop_front().ok_or(error));
                }
                (CloneSender, Some(tx), _) => senders.push(tx.clone()),
                (CloneReceiver, _, Some(rx)) => receivers.push(rx.clone()),
                (DropSender, ..) => drop(senders.pop()),
                (DropReceiver, ..) => drop(receivers.pop()),
                _ => {}
            }
            if receivers.is_empty() {
                queue.clear();
            }
            assert_eq!(Arc::strong_count(&alive) - 1, queue.len());
            let expected = (queue.len(), (capacity != usize::MAX).then_some(capacity));
            assert!(senders.iter().all(|tx| (tx.len(), tx.capacity()) == expected));
            assert!(receivers.iter().all(|rx| (rx.len(), rx.capacity()) == expected));
        }
    };
    testkit::watchdog(|| check(500, programs, program));
}

#[test]
fn the_kth_receive_to_begin_gets_the_kth_message_whoever_has_to_wait() {
    // Each step starts a thread: whether it sends, and whether it does so through a select.
    let steps = || prop::collection::vec(any::<(bool, bool)>(), 0..24);
    let program = |(capacity, steps): (usize, Vec<(bool, bool)>)| {
        let (tx, rx) = channel::bounded::<usize>(capacity);
        thread::scope(|s| {
            let (mut sends, mut receives) = (Vec::new(), Vec::new());
            for (sending, selecting) in steps {
                if sending {
                    let (tx, n) = (tx.clone(), sends.len());
                    sends.push(start(s, Priority::Normal, move || match selecting {
                        true => select! { send(tx, &mut Some(n)) -> sent => sent.is_ok() },
                        false => tx.send(n).is_ok(),
                    }));
                } else {
                    let rx = rx.clone();
                    receives.push(start(s, Priority::Normal, move || match selecting {
                        true => select! { recv(rx) -> message => message.ok() },
                        false => rx.recv().ok(),
                    }));
                }
                assert_eq!(rx.len(), sends.len().saturating_sub(receives.len()).min(capacity));
            }
            drop((tx, rx));
            let (sent, room) = (sends.len(), receives.len().saturating_add(capacity));
            for (k, send) in sends.into_iter().enumerate() {
                assert_eq!(send.join().unwrap(), k < room);
            }
            for (k, receive) in receives.into_iter().enumerate() {
                assert_eq!(receive.join().unwrap(), (k < sent).then_some(k));
            }
        });
    };
    cooperatively(|| check(200, (prop::sample::select(&CAPACITIES), steps()), program));
}
