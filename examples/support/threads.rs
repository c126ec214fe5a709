//! Starts threads with names, by which failing schedules, timelines and deadlock reports know them.

use std::sync::Mutex;

use fescue::thread::{self, Builder, Scope};

use super::or_quit;

pub fn start<'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: impl Into<String>,
    body: impl FnOnce() + Send + 'scope,
) {
    or_quit(Builder::new().name(name.into()).spawn_scoped(scope, body));
}

/// Runs each body on a thread of that name, and waits for them all.
pub fn run_named(bodies: &[(&str, &(dyn Fn() + Sync))]) {
    thread::scope(|scope| {
        for &(name, body) in bodies {
            start(scope, name, body);
        }
    });
}

/// Runs `body` on `count` threads, giving each its number from 0, and waits for them all.
pub fn run_numbered(noun: &str, count: usize, body: impl Fn(usize) + Sync) {
    let body: &(dyn Fn(usize) + Sync) = &body;
    thread::scope(|scope| {
        for me in 0..count {
            start(scope, format!("{noun} {me}"), move || body(me));
        }
    });
}

/// The check of every buffer: one producer puts numbers, and each consumer gets `each` of them.
/// Returns whether every number arrived once, and every consumer had its own in order.
pub fn exchange(
    consumers: usize,
    each: usize,
    put: impl Fn(usize) + Sync,
    get: impl Fn() -> usize + Sync,
) -> bool {
    // This is std's lock, so that the bookkeeping is no part of an exploration.
    let shares: Mutex<Vec<Vec<usize>>> = Mutex::default();
    let consume = || {
        let share: Vec<usize> = (0..each).map(|_| get()).collect();
        shares.lock().unwrap().push(share);
    };
    thread::scope(|scope| {
        for number in 1..=consumers {
            start(scope, format!("consumer {number}"), consume);
        }
        start(scope, "producer", || (1..=consumers * each).for_each(&put));
    });
    let shares = shares.into_inner().unwrap();
    let mut all = shares.concat();
    all.sort_unstable();
    shares.iter().all(|share| share.is_sorted()) && all.into_iter().eq(1..=consumers * each)
}
