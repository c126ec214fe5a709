//! Messages from producers to as many consumers, by the capacity between them.

use std::sync::{Arc, mpsc};

use fescue::sync::channel;
use fescue::sync::collections::BoundedBuffer;

use crate::race::{Bench, Group, Job, On, Stop};

/// Each producer's last message, which ends one consumer.
const END: u64 = u64::MAX;

/// A producer and a consumer. Only messages that are received in time count.
fn pair<'a>(send: impl Fn(u64) + Send + 'a, receive: impl Fn() -> u64 + Send + 'a) -> [Job<'a>; 2] {
    let producer = move |stop: &Stop| {
        while !stop.raised() {
            send(1);
        }
        send(END);
        0
    };
    let consumer = move |stop: &Stop| {
        let mut received = 0;
        while receive() != END {
            received += u64::from(!stop.raised());
        }
        received
    };
    [Box::new(producer), Box::new(consumer)]
}

/// Jobs for `$pairs` pairs on one channel of `$module`'s, which is unbounded if `$capacity` is none.
macro_rules! pairs_on {
    ($module:ident, $capacity:expr, $pairs:expr) => {{
        let ends = $capacity.map_or_else($module::unbounded, $module::bounded);
        let another = |_| {
            let (sender, receiver) = ends.clone();
            pair(move |n| sender.send(n).unwrap(), move || receiver.recv().unwrap())
        };
        (0..$pairs).flat_map(another).collect()
    }};
}

pub fn by_capacity(bench: &mut Bench) {
    for pairs in [1, 4] {
        for capacity in [Some(0), Some(1), Some(16), Some(1024), None] {
            let size = capacity.map_or("unbounded".into(), |n| format!("holds {n}"));
            let mut group = Group::new(bench, &format!("channel/{pairs} to {pairs}/{size}"));
            group.race("channel", On::Green, || pairs_on!(channel, capacity, pairs));
            group.race("crossbeam", On::Os, || pairs_on!(crossbeam_channel, capacity, pairs));
            if pairs == 1 {
                group.race("std", On::Os, || std_pair(capacity).into());
            }
            if let Some(capacity @ 1..) = capacity {
                group.race("BoundedBuffer", On::Green, || buffer_pairs(capacity, pairs));
            }
        }
    }
}

fn std_pair(capacity: Option<usize>) -> [Job<'static>; 2] {
    if let Some(capacity) = capacity {
        let (sender, receiver) = mpsc::sync_channel::<u64>(capacity);
        return pair(move |n| sender.send(n).unwrap(), move || receiver.recv().unwrap());
    }
    let (sender, receiver) = mpsc::channel::<u64>();
    pair(move |n| sender.send(n).unwrap(), move || receiver.recv().unwrap())
}

fn buffer_pairs(capacity: usize, pairs: usize) -> Vec<Job<'static>> {
    let buffer = Arc::new(BoundedBuffer::new(capacity));
    let another = |_| {
        let (back, front) = (Arc::clone(&buffer), Arc::clone(&buffer));
        pair(move |n| back.put(n), move || front.get())
    };
    (0..pairs).flat_map(another).collect()
}
