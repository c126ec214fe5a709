//! Every channel and queue hands each message over once, and in its sender's order.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fescue::sync::channel::{self, Receiver, SendTimeoutError, Sender};
use fescue::sync::collections::BoundedBuffer;
use fescue::sync::monitor::{Condition, Discipline, Monitor, MonitorGuard};
use fescue::sync::{self, Mutex, locks, select};

use crate::Scenario;
use crate::crowd::{Waiting, crowd};
use crate::dice::Dice;

const SENDERS: usize = 3;
const EACH: usize = 12;

/// The sender and its count. Boxed, so that one thread frees what another has allocated.
pub type Message = Box<(usize, usize)>;

/// Has some threads `send` and as many `receive`.
pub fn deliver(
    dice: &mut Dice,
    waiting: Waiting,
    send: impl Fn(Message, &mut Dice) + Sync,
    receive: impl Fn(&mut Dice) -> Message + Sync,
) {
    let arrived: [[AtomicBool; EACH]; SENDERS] = Default::default();
    crowd(dice, 2 * SENDERS, waiting, |index, dice| {
        let mut least: [usize; SENDERS] = [0; SENDERS];
        for count in 0..EACH {
            dice.dawdle();
            if index < SENDERS {
                send(Box::new((index, count)), dice);
                continue;
            }
            let (sender, count) = *receive(dice);
            assert!(!arrived[sender][count].swap(true, Relaxed), "a message arrived twice");
            assert!(count >= least[sender], "a message overtook another");
            least[sender] = count;
        }
    });
}

fn any_channel(dice: &mut Dice) -> (Sender<Message>, Receiver<Message>) {
    match dice.below(3) {
        0 => channel::rendezvous(),
        1 => channel::bounded(1 + dice.below(3)),
        _ => channel::unbounded(),
    }
}

fn channels(dice: &mut Dice) {
    let (sender, receiver) = any_channel(dice);
    let send = |message: Message, dice: &mut Dice| {
        if let Err(refused) = sender.send_timeout(message, dice.moment()) {
            sender.send(SendTimeoutError::into_inner(refused)).unwrap();
        }
    };
    let timed = |time: Duration| receiver.recv_timeout(time).ok();
    let receive = |dice: &mut Dice| dice.wait(timed, || receiver.recv().unwrap());
    deliver(dice, Waiting::Asleep, send, receive);
}

fn selection(dice: &mut Dice) {
    let ends = [any_channel(dice), any_channel(dice)];
    let send = |message: Message, dice: &mut Dice| {
        // One channel for each sender, which keeps its messages in order.
        let (sender, mut slot) = (&ends[message.0 % 2].0, Some(message));
        select! {
            send(sender, &mut slot) -> sent => sent.unwrap(),
            timeout(dice.moment()) => sender.send(slot.take().unwrap()).unwrap(),
        }
    };
    let receive = |_: &mut Dice| -> Message {
        select! {
            recv(ends[0].1) -> message => message.unwrap(),
            recv(ends[1].1) -> message => message.unwrap(),
        }
    };
    deliver(dice, Waiting::Asleep, send, receive);
}

/// A scenario for a function that makes a channel with std's API.
macro_rules! mpsc {
    ($make:expr) => {
        (stringify!($make), |dice| {
            let (sender, receiver) = $make;
            let receiver = Mutex::new(receiver);
            let timed = |time: Duration| receiver.lock().unwrap().recv_timeout(time).ok();
            let untimed = || receiver.lock().unwrap().recv().unwrap();
            let send = |message: Message, _: &mut Dice| sender.send(message).unwrap();
            deliver(dice, Waiting::Asleep, send, |dice| dice.wait(timed, untimed));
        })
    };
}

/// A scenario for a module with std's `Mutex` and `Condvar`.
macro_rules! condvar {
    ($($module:ident)::+) => {
        (stringify!($($module)::+::Condvar), |dice| {
            use $($module)::+::{Condvar, Mutex};
            let (queue, filled): (Mutex<VecDeque<Message>>, Condvar) = Default::default();
            let send = |message: Message, dice: &mut Dice| {
                queue.lock().unwrap().push_back(message);
                if dice.one_in(4) { filled.notify_all() } else { filled.notify_one() }
            };
            let receive = |dice: &mut Dice| -> Message {
                let mut queue = queue.lock().unwrap();
                while queue.is_empty() {
                    queue = match dice.one_in(2) {
                        true => filled.wait_timeout(queue, dice.moment()).unwrap().0,
                        false => filled.wait(queue).unwrap(),
                    };
                }
                queue.pop_front().unwrap()
            };
            deliver(dice, Waiting::Asleep, send, receive);
        })
    };
}

fn condvar_from_semaphores(dice: &mut Dice) {
    let queue: locks::Mutex<locks::FutexLock, VecDeque<Message>> = locks::Mutex::default();
    let filled = locks::CondvarFromSemaphores::new();
    let send = |message: Message, _: &mut Dice| {
        queue.lock().push_back(message);
        filled.notify_one();
    };
    let receive = |dice: &mut Dice| -> Message {
        let mut queue = queue.lock();
        while queue.is_empty() {
            match dice.one_in(2) {
                true => _ = filled.wait_timeout(&mut queue, dice.moment()),
                false => filled.wait(&mut queue),
            }
        }
        queue.pop_front().unwrap()
    };
    deliver(dice, Waiting::Asleep, send, receive);
}

fn monitors(dice: &mut Dice) {
    const FILLED: Condition = Condition::named("filled");
    let discipline = dice.choose(&[Discipline::Mesa, Discipline::FifoMesa, Discipline::Hoare]);
    let monitor = Monitor::new(discipline, VecDeque::new());
    let enter = |dice: &mut Dice| -> MonitorGuard<'_, VecDeque<Message>> {
        dice.wait(|time| monitor.enter_timeout(time), || monitor.enter())
    };
    let send = |message: Message, dice: &mut Dice| {
        let mut queue = enter(dice);
        queue.push_back(message);
        queue.signal(FILLED);
    };
    let receive = |dice: &mut Dice| -> Message {
        let mut queue = enter(dice);
        if queue.is_empty() {
            queue.wait_timeout(FILLED, dice.moment());
        }
        while queue.is_empty() {
            queue.wait(FILLED);
            assert!(discipline != Discipline::Hoare || !queue.is_empty(), "a signal was overtaken");
        }
        queue.pop_front().unwrap()
    };
    deliver(dice, Waiting::Asleep, send, receive);
}

fn bounded_buffer(dice: &mut Dice) {
    let buffer = BoundedBuffer::new(1 + dice.below(3));
    let send = |message: Message, dice: &mut Dice| {
        buffer.put_timeout(message, dice.moment()).unwrap_or_else(|back| buffer.put(back));
    };
    let receive = |dice: &mut Dice| dice.wait(|time| buffer.get_timeout(time), || buffer.get());
    deliver(dice, Waiting::Asleep, send, receive);
}

pub const SCENARIOS: &[Scenario] = &[
    ("channel", channels),
    ("select!", selection),
    mpsc!(std::sync::mpsc::channel::<Message>()),
    mpsc!(std::sync::mpsc::sync_channel::<Message>(0)),
    mpsc!(std::sync::mpsc::sync_channel::<Message>(2)),
    mpsc!(sync::mpsc::channel::<Message>()),
    mpsc!(sync::mpsc::sync_channel::<Message>(1)),
    condvar!(std::sync),
    condvar!(fescue::sync),
    ("CondvarFromSemaphores", condvar_from_semaphores),
    ("Monitor", monitors),
    ("BoundedBuffer", bounded_buffer),
];
