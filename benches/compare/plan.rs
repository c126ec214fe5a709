//! What every Rust contestant shares: the sizes of the workloads, and how a run is asked for.
//!
//! A contestant is started as `PROGRAM WORKLOAD WORKERS`, and prints one number. A server prints
//! its port and its process id, and then serves until it is killed. The Go program repeats these sizes.

use std::collections::HashMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

pub const RING: usize = 1_000;
pub const HOPS: usize = 1_000_000;
pub const CALLERS: usize = 100;
pub const CALLS: usize = 100_000;
/// About a microsecond.
pub const STEPS_AFTER_CALL: u64 = 700;
pub const HANDLERS: usize = 100_000;
pub const SLEEPERS: usize = 10_000;
pub const WARM_UP: Duration = Duration::from_millis(100);
/// For how long the processor time of sleeps is measured.
pub const WINDOW: Duration = Duration::from_millis(400);
pub const TICK: Duration = Duration::from_millis(5);
/// A request that begins with this byte computes for so long.
pub const HEAVY: (u8, Duration) = (1, Duration::from_millis(5));

pub const YIELDERS: usize = 10;
pub const YIELDS: usize = 2_000_000;
pub const SPAWN_BATCH: usize = 100;
pub const SPAWNS: usize = 200_000;
pub const FAN_OUT: u64 = 10;
pub const LEAVES: u64 = 100_000;
pub const ROUND_TRIPS: usize = 300_000;
pub const LOCKERS: usize = 100;
pub const INCREMENTS: usize = 2_000_000;
pub const HOGS: usize = 8;
pub const NAPS: usize = 500;
pub const NAP: Duration = Duration::from_millis(1);
/// The spinners give up by then, or a runtime that never preempts would never finish.
pub const HOG_LIMIT: Duration = Duration::from_secs(2);
pub const PARKED: usize = 10_000;
pub const COMPUTERS: usize = 8;
pub const REQUESTS: usize = 100_000;
pub const MESSAGE: [u8; 64] = [7; 64];
pub const RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nhello\n";

pub fn arguments() -> (String, usize) {
    let words: Vec<String> = std::env::args().collect();
    let [.., workload, workers] = &words[..] else { panic!("usage: PROGRAM WORKLOAD WORKERS") };
    (workload.clone(), workers.parse().expect("WORKERS is a number"))
}

pub fn nanos_each(start: Instant, operations: usize) -> f64 {
    start.elapsed().as_nanos() as f64 / operations as f64
}

pub fn crunch_for(steps: u64) -> u64 {
    (0..black_box(steps)).fold(1, |x, i| (x ^ (x >> 7)).wrapping_mul(31).wrapping_add(i))
}

pub fn crunch() -> u64 {
    crunch_for(50_000_000)
}

/// What a short handler does. Returns four.
pub fn fill_map() -> usize {
    let headers = ["host", "accept", "cookie", "referer"];
    let map: HashMap<String, usize> = headers.into_iter().map(String::from).zip(0..).collect();
    black_box(map).len()
}

/// From 20 to 30 ms, evenly.
pub fn sleep_of(sleeper: usize) -> Duration {
    Duration::from_micros(20_000 + (sleeper * 7919 % 10_000) as u64)
}

pub fn handle(request: &[u8]) {
    if request[0] == HEAVY.0 {
        let start = Instant::now();
        while start.elapsed() < HEAVY.1 {}
    }
}

/// The processor time of the whole process, in nanoseconds.
pub fn processor_time() -> f64 {
    unsafe extern "C" {
        /// In microseconds.
        safe fn clock() -> std::ffi::c_long;
    }
    clock() as f64 * 1e3
}

pub fn announce(address: std::net::SocketAddr) {
    println!("{} {}", address.port(), std::process::id());
}

pub fn percentile_99_micros(mut lateness: Vec<Duration>) -> f64 {
    lateness.sort();
    lateness[lateness.len() * 99 / 100].as_secs_f64() * 1e6
}

/// Resident memory plus page tables, in KiB.
pub fn footprint() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let counted =
        status.lines().filter(|line| line.starts_with("VmRSS") || line.starts_with("VmPTE"));
    counted.map(|line| line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap()).sum()
}

/// Counts the ends of request heads in a stream, across reads.
#[derive(Default)]
pub struct Heads(u32);

impl Heads {
    pub fn ended_in(&mut self, bytes: &[u8]) -> usize {
        let is_end = |&&byte: &&u8| {
            self.0 = (self.0 << 8) | u32::from(byte);
            self.0.to_be_bytes() == *b"\r\n\r\n"
        };
        bytes.iter().filter(is_end).count()
    }
}
