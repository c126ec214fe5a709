//! Threads that share nothing, and only send each other messages. No lock appears in this file.

mod support;

use std::collections::VecDeque;
use std::time::Instant;

use fescue::inspect;
use fescue::sync::channel::{self, Receiver, Sender};
use fescue::sync::select;
use fescue::thread::{self, Builder, Scope};
use support::{Flag, Schedules, check_claim, counted, exchange, grouped, heading, say};

/// Owns the buffer. It listens for a put only while there is room, and offers an item only while it
/// has one. Returns the most that it ever held.
fn buffer_server(slots: usize, puts: Receiver<usize>, gets: Sender<usize>) -> usize {
    let (mut items, mut most): (VecDeque<usize>, usize) = (VecDeque::new(), 0);
    let mut is_open = true;
    while is_open || !items.is_empty() {
        let mut oldest = items.front().copied();
        select! {
            recv(puts) -> put if is_open && items.len() < slots => match put {
                Ok(item) => items.push_back(item),
                Err(_) => is_open = false,
            },
            send(gets, &mut oldest) -> _ => _ = items.pop_front(),
        }
        most = most.max(items.len());
    }
    most
}

/// Returns whether every item arrived, and the buffer kept within its slots.
fn use_the_server(slots: usize, consumers: usize, each: usize) -> bool {
    // These channels hold nothing, so all the buffering is the server's.
    let (put, puts) = channel::rendezvous();
    let (gets, get) = channel::rendezvous();
    let server = thread::spawn(move || buffer_server(slots, puts, gets));
    let is_intact =
        exchange(consumers, each, |item| put.send(item).unwrap(), || get.recv().unwrap());
    drop(put);
    server.join().unwrap() <= slots && is_intact
}

/// Every prime passes through the filter of each smaller one, which for 10,000 primes is 50 million
/// hops. So numbers travel in batches.
type Batch = Vec<u32>;
const BATCH: usize = 2_048;

/// The first number to get this far is a prime. It strikes that prime's multiples from the rest,
/// and passes them on to a filter that it starts when it first has something to pass.
fn filter<'scope>(scope: &'scope Scope<'scope, '_>, input: Receiver<Batch>, primes: Sender<u32>) {
    let (mut own, mut next) = (None, None);
    for mut batch in input {
        let prime = *own.get_or_insert_with(|| {
            primes.send(batch[0]).unwrap();
            batch[0]
        });
        batch.retain(|number| !number.is_multiple_of(prime));
        if !batch.is_empty() {
            next.get_or_insert_with(|| start_filter(scope, primes.clone())).send(batch).unwrap();
        }
    }
}

fn start_filter<'scope>(scope: &'scope Scope<'scope, '_>, primes: Sender<u32>) -> Sender<Batch> {
    let (sender, input) = channel::bounded(1);
    let builder: Builder = Builder::new().name("filter".into()).stack_size(64 * 1024);
    support::or_quit(builder.spawn_scoped(scope, move || filter(scope, input, primes)));
    sender
}

/// The primes up to `limit`. Closing the first channel ends each filter in turn.
fn sieve(limit: u32) -> Vec<u32> {
    let (found, primes) = channel::unbounded();
    let numbers: Vec<u32> = (2..=limit).collect();
    thread::scope(|scope| {
        let first = start_filter(scope, found);
        numbers.chunks(BATCH).for_each(|batch| first.send(batch.to_vec()).unwrap());
    });
    primes.into_iter().collect()
}

fn show_the_sieve(count: usize, workers: usize) {
    let is_prime = |&n: &u32| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    let expected: Vec<u32> = (2..).filter(is_prime).take(count).collect();
    let (began, before) = (Instant::now(), inspect::counters().spawns);
    let primes = support::on_workers(workers, || sieve(expected[count - 1]));
    // One of the threads is the source of the numbers.
    let filters = (inspect::counters().spawns - before - 1) as usize;
    let chain = |some: &mut dyn Iterator<Item = &u32>| {
        some.map(|prime: &u32| format!(" → [{prime}]")).collect()
    };
    let last_few = primes.len().saturating_sub(3);
    let [head, tail]: [String; 2] =
        [chain(&mut primes.iter().take(5)), chain(&mut primes.iter().skip(last_few))];
    support::indented(format!("2, 3, 4, 5, …{head} → …{tail}"));
    say!("That took {:.1?} on {}.", began.elapsed(), counted(workers, "worker"));
    check_claim(
        primes == expected && filters == count,
        format!("{} threads found a prime each, as trial division confirms", grouped(filters)),
    );
}

fn main() {
    const CONSUMERS: usize = 4;
    let [slots, items, primes, workers, seed] = support::begin(
        "A buffer reached only by channels, and a sieve of threads.",
        [
            Flag::new("--slots", "the size of the server's buffer", 4, 1..=1_000),
            Flag::new("--items", "items for each consumer", 2_500, 1..=1_000_000),
            Flag::new("--primes", "threads in the sieve", 10_000, 10..=30_000),
            Flag::several_workers(),
            Flag::seed(),
        ],
    );
    let schedules = Schedules::new(seed);

    heading("A bounded buffer that belongs to a server thread");
    support::indented(format!("producer → [server: {}] → consumers", counted(slots, "slot")));
    check_claim(
        support::on_workers(workers, || use_the_server(slots, CONSUMERS, items)),
        format!("{} items arrived once each, with no overflow", grouped(CONSUMERS * items)),
    );
    schedules.holds("so do 2 items through 1 slot", || {
        assert!(use_the_server(1, 2, 1), "an item went astray, or the buffer overflowed");
    });

    heading(format!("A prime sieve of {} threads", grouped(primes)));
    show_the_sieve(primes, workers);
    support::end()
}
