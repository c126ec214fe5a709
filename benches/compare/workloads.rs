//! The workloads for fescue, std and may, which differ only in the `api` module beside this one.

use std::collections::VecDeque;
use std::hint::black_box;
use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::api::{Condvar, JoinHandle, Mutex, MutexGuard, TcpListener, TcpStream, mpsc};
use super::api::{SLOWDOWN, one_slot, sleep, spawn, yield_now};
use crate::plan::*;

const SLOTS: usize = 16;
const PRODUCERS: usize = 4;
const ITEMS: usize = 500_000;

pub fn run(workload: &str) -> f64 {
    match workload {
        "ring" => ring(),
        "calls" => calls(),
        "handlers" | "handlers+lib" => spawns(HANDLERS, || fill_map() / 4),
        "timers" => timers(),
        "ticker" => ticker(),
        "paced" | "paced-median" | "mixed" => serve(answer_messages),
        "yield" => yields(),
        "spawn" => spawns(SPAWNS, || 1),
        "skynet" => skynet(),
        "pingpong" => ping_pong(),
        "mutex" => mutex(),
        "buffer" => buffer(),
        "hogs" => hogs(),
        "parked" => parked().0,
        "memory" => parked().1,
        "compute" => compute(),
        "echo100" => echo(100),
        "echo5000" => echo(5000),
        "http" => serve(answer_http),
        _ => panic!("no workload is called {workload}"),
    }
}

fn start_all<T: Send + 'static>(
    count: usize,
    body: impl Fn() -> T + Clone + Send + 'static,
) -> Vec<JoinHandle<T>> {
    (0..count).map(|_| spawn(body.clone())).collect()
}

fn join_all<T>(handles: Vec<JoinHandle<T>>) -> impl Iterator<Item = T> {
    handles.into_iter().map(|handle| handle.join().ok().unwrap())
}

fn ring() -> f64 {
    let (first, mut from) = one_slot::<usize>();
    for _ in 1..RING {
        let (to, next) = one_slot();
        spawn(move || from.iter().for_each(|token| to.send(token + 1).unwrap()));
        from = next;
    }
    let lap =
        |token: usize, _: usize| first.send(token + 1).map(|()| from.recv().unwrap()).unwrap();
    // Once round, so that every thread has begun.
    lap(0, 0);
    let (start, total) = (Instant::now(), HOPS / SLOWDOWN);
    assert_eq!((0..total / RING).fold(0, lap), total);
    nanos_each(start, total)
}

fn calls() -> f64 {
    let (start, each) = (Instant::now(), CALLS / SLOWDOWN / CALLERS);
    let (server, requests) = mpsc::channel::<(usize, mpsc::Sender<usize>)>();
    spawn(move || requests.iter().for_each(|(count, reply)| reply.send(count + 1).unwrap()));
    let call = move |count: usize, _: usize| {
        let (reply, answer) = mpsc::channel();
        server.send((count, reply)).unwrap();
        let count = answer.recv().unwrap();
        black_box(crunch_for(STEPS_AFTER_CALL));
        count
    };
    let callers = start_all(CALLERS, move || (0..each).fold(0, &call));
    assert_eq!(join_all(callers).sum::<usize>(), each * CALLERS);
    nanos_each(start, each * CALLERS)
}

fn timers() -> f64 {
    static SLEEPS: AtomicUsize = AtomicUsize::new(0);
    let sleepers = SLEEPERS / SLOWDOWN;
    for length in (0..sleepers).map(sleep_of) {
        spawn(move || {
            loop {
                sleep(length);
                SLEEPS.fetch_add(1, Relaxed);
            }
        });
    }
    sleep(WARM_UP);
    let before = (processor_time(), SLEEPS.load(Relaxed));
    sleep(WINDOW);
    let sleeps = SLEEPS.load(Relaxed) - before.1;
    assert!(sleeps > sleepers);
    (processor_time() - before.0) / sleeps as f64
}

fn ticker() -> f64 {
    sleep(WARM_UP);
    let (start, before, ticks) = (Instant::now(), processor_time(), WINDOW.div_duration_f64(TICK));
    (0..ticks as usize).for_each(|_| sleep(TICK));
    assert!(start.elapsed() >= WINDOW);
    (processor_time() - before) / ticks
}

fn yields() -> f64 {
    let (start, total) = (Instant::now(), YIELDS / SLOWDOWN);
    let each = move || (0..total / YIELDERS).inspect(|_| yield_now()).count();
    assert_eq!(join_all(start_all(YIELDERS, each)).sum::<usize>(), total);
    nanos_each(start, total)
}

/// `body` returns one.
fn spawns(total: usize, body: impl Fn() -> usize + Copy + Send + 'static) -> f64 {
    let (start, total) = (Instant::now(), total / SLOWDOWN);
    for _ in 0..total / SPAWN_BATCH {
        assert_eq!(join_all(start_all(SPAWN_BATCH, body)).sum::<usize>(), SPAWN_BATCH);
    }
    nanos_each(start, total)
}

fn skynet() -> f64 {
    fn sum(first: u64, leaves: u64) -> u64 {
        if leaves == 1 {
            return first;
        }
        let part = leaves / FAN_OUT;
        join_all((0..FAN_OUT).map(|i| spawn(move || sum(first + i * part, part))).collect()).sum()
    }
    let (start, leaves) = (Instant::now(), LEAVES / SLOWDOWN as u64);
    assert_eq!(sum(0, leaves), leaves * (leaves - 1) / 2);
    nanos_each(start, leaves as usize)
}

fn ping_pong() -> f64 {
    let (start, total) = (Instant::now(), ROUND_TRIPS / SLOWDOWN);
    let (ping, pinged) = mpsc::channel();
    let (pong, ponged) = mpsc::channel();
    spawn(move || pinged.iter().for_each(|ball| pong.send(ball + 1).unwrap()));
    let round_trip =
        |ball: usize, _: usize| ping.send(ball).map(|()| ponged.recv().unwrap()).unwrap();
    assert_eq!((0..total).fold(0, round_trip), total);
    nanos_each(start, total)
}

fn mutex() -> f64 {
    let (start, counter): (Instant, Arc<Mutex<usize>>) = (Instant::now(), Arc::new(Mutex::new(0)));
    let shared = Arc::clone(&counter);
    let add = move || (0..INCREMENTS / LOCKERS).for_each(|_| *shared.lock().unwrap() += 1);
    join_all(start_all(LOCKERS, add)).for_each(drop);
    assert_eq!(*counter.lock().unwrap(), INCREMENTS);
    nanos_each(start, INCREMENTS)
}

struct Buffer {
    items: Mutex<VecDeque<usize>>,
    not_full: Condvar,
    not_empty: Condvar,
}

impl Buffer {
    fn put(&self, item: usize) {
        let mut items = self.items.lock().unwrap();
        while items.len() == SLOTS {
            items = self.not_full.wait(items).unwrap();
        }
        items.push_back(item);
        drop(items);
        self.not_empty.notify_one();
    }

    fn take(&self) -> usize {
        let mut items = self.items.lock().unwrap();
        while items.is_empty() {
            items = self.not_empty.wait(items).unwrap();
        }
        let item = items.pop_front().unwrap();
        drop(items);
        self.not_full.notify_one();
        item
    }
}

fn buffer() -> f64 {
    let (start, each): (Instant, usize) = (Instant::now(), ITEMS / PRODUCERS);
    let items = Mutex::new(VecDeque::with_capacity(SLOTS));
    let buffer: &'static Buffer =
        Box::leak(Box::new(Buffer { items, not_full: Condvar::new(), not_empty: Condvar::new() }));
    start_all(PRODUCERS, move || (0..each).for_each(|item: usize| buffer.put(item)));
    let consumers: Vec<JoinHandle<usize>> =
        start_all(PRODUCERS, move || (0..each).map(|_: usize| buffer.take()).sum());
    assert_eq!(join_all(consumers).sum::<usize>(), PRODUCERS * each * (each - 1) / 2);
    nanos_each(start, ITEMS)
}

fn hogs() -> f64 {
    static STOP: AtomicBool = AtomicBool::new(false);
    let start = Instant::now();
    let spinners = start_all(HOGS, move || {
        while !STOP.load(Relaxed) && start.elapsed() < HOG_LIMIT {
            (0..10_000).for_each(|i| _ = black_box(i));
        }
    });
    let nap = |_: usize| -> Duration {
        let before = Instant::now();
        sleep(NAP);
        before.elapsed() - NAP
    };
    let lateness: Vec<Duration> =
        (0..NAPS).take_while(|_| start.elapsed() < HOG_LIMIT).map(nap).collect();
    STOP.store(true, Relaxed);
    join_all(spinners).for_each(drop);
    percentile_99_micros(lateness)
}

/// Nanoseconds and KiB for each thread.
fn parked() -> (f64, f64) {
    static ARRIVED: AtomicUsize = AtomicUsize::new(0);
    let gate: &'static (Mutex<bool>, Condvar) =
        Box::leak(Box::new((Mutex::new(false), Condvar::new())));
    let (before, start) = (footprint(), Instant::now());
    let threads: Vec<JoinHandle<()>> = start_all(PARKED, move || {
        let mut is_open: MutexGuard<'_, bool> = gate.0.lock().unwrap();
        ARRIVED.fetch_add(1, Relaxed);
        while !*is_open {
            is_open = gate.1.wait(is_open).unwrap();
        }
    });
    while ARRIVED.load(Relaxed) < PARKED {
        sleep(Duration::from_micros(100));
    }
    let figures = (nanos_each(start, PARKED), (footprint() - before) / PARKED as f64);
    *gate.0.lock().unwrap() = true;
    gate.1.notify_all();
    assert_eq!(join_all(threads).count(), PARKED);
    figures
}

fn compute() -> f64 {
    let start = Instant::now();
    let results: Vec<u64> = join_all(start_all(COMPUTERS, crunch)).collect();
    assert!(results.iter().all(|result| *result == results[0]));
    start.elapsed().as_secs_f64() * 1e3
}

fn echo(connections: usize) -> f64 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let connect = |_: usize| -> TcpStream {
        let client = TcpStream::connect(address).unwrap();
        let mut server = listener.accept().unwrap().0;
        spawn(move || {
            let mut message: [u8; 64] = [0; 64];
            while server.read_exact(&mut message).is_ok() && server.write_all(&message).is_ok() {}
        });
        client
    };
    let clients: Vec<TcpStream> = (0..connections).map(connect).collect();
    let start = Instant::now();
    let converse = |mut client: TcpStream| -> JoinHandle<TcpStream> {
        spawn(move || {
            for _ in 0..REQUESTS / connections {
                let mut reply: [u8; 64] = [0; 64];
                client.write_all(&MESSAGE).and_then(|()| client.read_exact(&mut reply)).unwrap();
                assert_eq!(reply, MESSAGE);
            }
            client
        })
    };
    let _still_open: Vec<TcpStream> =
        join_all(clients.into_iter().map(converse).collect()).collect();
    nanos_each(start, REQUESTS)
}

fn serve(answer: fn(TcpStream)) -> ! {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    announce(listener.local_addr().unwrap());
    loop {
        let client = listener.accept().unwrap().0;
        spawn(move || answer(client));
    }
}

fn answer_messages(mut client: TcpStream) {
    let mut bytes: [u8; 128] = [0; 128];
    while let Ok(count @ 1..) = client.read(&mut bytes) {
        handle(&bytes);
        client.write_all(&bytes[..count]).unwrap();
    }
}

fn answer_http(mut client: TcpStream) {
    let (mut heads, mut bytes) = (Heads::default(), [0; 1024]);
    while let Ok(count @ 1..) = client.read(&mut bytes)
        && (0..heads.ended_in(&bytes[..count])).all(|_| client.write_all(RESPONSE).is_ok())
    {}
}
