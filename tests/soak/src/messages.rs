//! Every channel and queue hands each message over once, and in its sender's order.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fescue::sync::channel::{self, Receiver, SendTimeoutError, Sender};
use fescue::sync::collections::BoundedBuffer;
use fescue::sync::monitor::{Condition, Discipline, Monitor, MonitorGuard};
use fescue::sync::{self, Mutex, locks, select};

use crate::Scenario;
use crate::rng::Rng;
use crate::spawning::{Waiting, run_group};

const SENDERS: usize = 3;
const EACH: usize = 12;

/// The sender and its count. Boxed, so that one thread frees what another has allocated.
pub type Message = Box<(usize, usize)>;

/// Has some threads `send` and as many `receive`.
pub fn deliver(
    rng: &mut Rng,
    waiting: Waiting,
    send: impl Fn(Message, &mut Rng) + Sync,
    receive: impl Fn(&mut Rng) -> Message + Sync,
) {
    let arrived: [[AtomicBool; EACH]; SENDERS] = Default::default();
    run_group(rng, 2 * SENDERS, waiting, |index, rng| {
        let mut least: [usize; SENDERS] = [0; SENDERS];
        for count in 0..EACH {
            rng.perturb();
            if index < SENDERS {
                send(Box::new((index, count)), rng);
                continue;
            }
            let (sender, count) = *receive(rng);
            assert!(!arrived[sender][count].swap(true, Relaxed), "a message arrived twice");
            assert!(count >= least[sender], "a message overtook another");
            least[sender] = count;
        }
    });
}

fn any_channel(rng: &mut Rng) -> (Sender<Message>, Receiver<Message>) {
    match rng.below(3) {
        0 => channel::rendezvous(),
        1 => channel::bounded(1 + rng.below(3)),
        _ => channel::unbounded(),
    }
}

fn channels(rng: &mut Rng) {
    let (sender, receiver) = any_channel(rng);
    let send = |message: Message, rng: &mut Rng| {
        if let Err(refused) = sender.send_timeout(message, rng.moment()) {
            sender.send(SendTimeoutError::into_inner(refused)).unwrap();
        }
    };
    let timed = |time: Duration| receiver.recv_timeout(time).ok();
    let receive = |rng: &mut Rng| rng.wait(timed, || receiver.recv().unwrap());
    deliver(rng, Waiting::Asleep, send, receive);
}

fn selection(rng: &mut Rng) {
    let ends = [any_channel(rng), any_channel(rng)];
    let send = |message: Message, rng: &mut Rng| {
        // One channel for each sender, which keeps its messages in order.
        let (sender, mut slot) = (&ends[message.0 % 2].0, Some(message));
        select! {
            send(sender, &mut slot) -> sent => sent.unwrap(),
            timeout(rng.moment()) => sender.send(slot.take().unwrap()).unwrap(),
        }
    };
    let receive = |_: &mut Rng| -> Message {
        select! {
            recv(ends[0].1) -> message => message.unwrap(),
            recv(ends[1].1) -> message => message.unwrap(),
        }
    };
    deliver(rng, Waiting::Asleep, send, receive);
}

/// A scenario for a function that makes a channel with std's API.
macro_rules! mpsc {
    ($make:expr) => {
        (stringify!($make), |rng| {
            let (sender, receiver) = $make;
            let receiver = Mutex::new(receiver);
            let timed = |time: Duration| receiver.lock().unwrap().recv_timeout(time).ok();
            let untimed = || receiver.lock().unwrap().recv().unwrap();
            let send = |message: Message, _: &mut Rng| sender.send(message).unwrap();
            deliver(rng, Waiting::Asleep, send, |rng| rng.wait(timed, untimed));
        })
    };
}

/// A scenario for a module with std's `Mutex` and `Condvar`.
macro_rules! condvar {
    ($($module:ident)::+) => {
        (stringify!($($module)::+::Condvar), |rng| {
            use $($module)::+::{Condvar, Mutex};
            let (queue, filled): (Mutex<VecDeque<Message>>, Condvar) = Default::default();
            let send = |message: Message, rng: &mut Rng| {
                queue.lock().unwrap().push_back(message);
                if rng.one_in(4) { filled.notify_all() } else { filled.notify_one() }
            };
            let receive = |rng: &mut Rng| -> Message {
                let mut queue = queue.lock().unwrap();
                while queue.is_empty() {
                    queue = match rng.one_in(2) {
                        true => filled.wait_timeout(queue, rng.moment()).unwrap().0,
                        false => filled.wait(queue).unwrap(),
                    };
                }
                queue.pop_front().unwrap()
            };
            deliver(rng, Waiting::Asleep, send, receive);
        })
    };
}

fn condvar_from_semaphores(rng: &mut Rng) {
    let queue: locks::Mutex<locks::FutexLock, VecDeque<Message>> = locks::Mutex::default();
    let filled = locks::CondvarFromSemaphores::new();
    let send = |message: Message, _: &mut Rng| {
        queue.lock().push_back(message);
        filled.notify_one();
    };
    let receive = |rng: &mut Rng| -> Message {
        let mut queue = queue.lock();
        while queue.is_empty() {
            match rng.one_in(2) {
                true => _ = filled.wait_timeout(&mut queue, rng.moment()),
                false => filled.wait(&mut queue),
            }
        }
        queue.pop_front().unwrap()
    };
    deliver(rng, Waiting::Asleep, send, receive);
}

fn monitors(rng: &mut Rng) {
    const FILLED: Condition = Condition::named("filled");
    let discipline = rng.choose(&[Discipline::Mesa, Discipline::FifoMesa, Discipline::Hoare]);
    let monitor = Monitor::new(discipline, VecDeque::new());
    let enter = |rng: &mut Rng| -> MonitorGuard<'_, VecDeque<Message>> {
        rng.wait(|time| monitor.enter_timeout(time), || monitor.enter())
    };
    let send = |message: Message, rng: &mut Rng| {
        let mut queue = enter(rng);
        queue.push_back(message);
        queue.signal(FILLED);
    };
    let receive = |rng: &mut Rng| -> Message {
        let mut queue = enter(rng);
        if queue.is_empty() {
            queue.wait_timeout(FILLED, rng.moment());
        }
        while queue.is_empty() {
            queue.wait(FILLED);
            assert!(discipline != Discipline::Hoare || !queue.is_empty(), "a signal was overtaken");
        }
        queue.pop_front().unwrap()
    };
    deliver(rng, Waiting::Asleep, send, receive);
}

fn bounded_buffer(rng: &mut Rng) {
    let buffer = BoundedBuffer::new(1 + rng.below(3));
    let send = |message: Message, rng: &mut Rng| {
        buffer.put_timeout(message, rng.moment()).unwrap_or_else(|back| buffer.put(back));
    };
    let receive = |rng: &mut Rng| rng.wait(|time| buffer.get_timeout(time), || buffer.get());
    deliver(rng, Waiting::Asleep, send, receive);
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
