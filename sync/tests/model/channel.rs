//! A message is delivered once or handed back, whatever races with it.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::mpsc::{TryRecvError, TrySendError};

use crate::raw::channel::RawChannel;
use crate::raw::deadline::Deadline::{self, Never, Now};
use crate::raw::select::{Case, select};
use crate::shim::{LONG, expire_timeouts};
use crate::{Counter, check, spawn};

/// Reading a message that was not properly published is a data race that loom reports.
fn message(value: u32) -> Counter {
    Counter(loom::cell::Cell::new(value))
}

fn send(channel: &RawChannel<Counter>, value: u32, mut deadline: Deadline) -> bool {
    match channel.send(message(value), &mut deadline) {
        Ok(()) => true,
        Err(TrySendError::Full(back) | TrySendError::Disconnected(back)) => {
            assert_eq!(back.get(), value);
            false
        }
    }
}

fn receive(channel: &RawChannel<Counter>, mut deadline: Deadline) -> Result<u32, TryRecvError> {
    channel.receive(&mut deadline).map(|message| message.get())
}

#[test]
fn messages_arrive_in_order_and_then_the_close() {
    for capacity in [0, 1, 2] {
        check(3, move || {
            let channel = Rc::new(RawChannel::new(capacity));
            let sender = spawn(&channel, |c| {
                assert!(send(c, 1, Never) && send(c, 2, Never));
                c.close();
            });
            let received = [(); 3].map(|()| receive(&channel, Never));
            assert_eq!(received, [Ok(1), Ok(2), Err(TryRecvError::Disconnected)]);
            sender.join().unwrap();
        });
    }
}

#[test]
fn two_receivers_get_one_message_each() {
    for capacity in [0, 1] {
        check(2, move || {
            let channel = Rc::new(RawChannel::new(capacity));
            let receivers = [(); 2].map(|()| spawn(&channel, |c| receive(c, Never).unwrap()));
            assert!(send(&channel, 1, Never) && send(&channel, 2, Never));
            assert_eq!(receivers.map(|r| r.join().unwrap()).iter().sum::<u32>(), 3);
        });
    }
}

#[test]
fn when_both_sides_time_out_they_agree_on_whether_it_was_sent() {
    check(3, || {
        let channel = Rc::new(RawChannel::new(0));
        let sender = spawn(&channel, |c| send(c, 1, Deadline::after(LONG)));
        let receiver = spawn(&channel, |c| receive(c, Deadline::after(LONG)));
        expire_timeouts();
        assert_eq!(sender.join().unwrap(), receiver.join().unwrap() == Ok(1));
        assert_eq!(receive(&channel, Now), Err(TryRecvError::Empty));
    });
}

#[test]
fn a_close_hands_a_blocked_message_back() {
    check(4, || {
        let channel = Rc::new(RawChannel::new(0));
        let sender = spawn(&channel, |c| send(c, 1, Never));
        channel.close();
        assert!(!sender.join().unwrap());
    });
}

#[test]
fn a_select_takes_only_one_of_two_racing_messages() {
    check(2, || {
        let channels = Rc::new([RawChannel::new(1), RawChannel::new(1)]);
        let senders = [0, 1].map(|i| spawn(&channels, move |c| send(&c[i], i as u32, Never)));
        let [mut a, mut b] = [0, 1].map(|i| Case::new(&channels[i], None, true));
        select(&mut [a.erased(), b.erased()], &mut Never);
        let taken = a.received().xor(b.received()).unwrap().unwrap().get() as usize;
        senders.into_iter().for_each(|sender| assert!(sender.join().unwrap()));
        assert_eq!((channels[taken].len(), channels[1 - taken].len()), (0, 1));
    });
}

#[test]
fn two_opposite_selects_meet_exactly_once() {
    /// Offers to send on one channel or receive on the other, and says whether it sent.
    fn trade(channels: &[RawChannel<Counter>; 2], mine: usize) -> bool {
        let slot = Cell::new(Some(message(1)));
        let mut sending = Case::new(&channels[mine], Some(&slot), true);
        let mut receiving = Case::new(&channels[1 - mine], None, true);
        select(&mut [sending.erased(), receiving.erased()], &mut Never);
        let sent = sending.sent().is_some();
        assert_eq!(receiving.received().map(|m| m.unwrap().get()), (!sent).then_some(1));
        assert_eq!(slot.take().is_none(), sent);
        sent
    }
    check(3, || {
        let channels = Rc::new([RawChannel::new(0), RawChannel::new(0)]);
        let other = spawn(&channels, |c| trade(c, 1));
        assert_ne!(trade(&channels, 0), other.join().unwrap());
    });
}

#[test]
fn a_select_that_times_out_keeps_its_message() {
    check(3, || {
        let channel = Rc::new(RawChannel::new(0));
        let selector = spawn(&channel, |c| {
            let slot = Cell::new(Some(message(1)));
            let mut case = Case::new(c, Some(&slot), true);
            select(&mut [case.erased()], &mut Deadline::after(LONG));
            let kept = slot.take().is_some();
            assert_eq!(case.sent().is_none(), kept);
            kept
        });
        let receiver = spawn(&channel, |c| receive(c, Now));
        expire_timeouts();
        assert_eq!(selector.join().unwrap(), receiver.join().unwrap().is_err());
    });
}
