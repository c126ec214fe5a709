//! Runs one case on OS threads and on green threads, and compares the outcomes.
//!
//! The green side has one worker and no spares, so a call that blocks instead of parking keeps its
//! partner from running, and hangs. No outcome depends on how long anything takes.

use std::fmt::Debug;
use std::io;
use std::time::{Duration, Instant};

use fescue::thread;
pub use testkit::on_lone_worker;
use testkit::watchdog;

/// A result with its `errno`.
pub type Outcome<T = usize> = Result<T, i32>;

/// Time for a partner to block, and the length of the timeouts that are meant to expire.
pub const MOMENT: Duration = Duration::from_millis(20);

/// A timeout that is not meant to expire.
pub const AGES: Duration = Duration::from_secs(1_000);

/// Fails unless `case` ends alike on both kinds of thread, and as `expected`.
#[track_caller]
pub fn both_give<T: Debug + PartialEq + Send>(expected: T, case: impl Fn() -> T + Sync) {
    let kernel = watchdog(&case);
    assert_eq!(on_lone_worker(&case), kernel, "green threads (left) differ from OS threads");
    assert_eq!(kernel, expected, "the case does not show what it is meant to");
}

/// Runs `count` threads of the caller's kind beside `partner`, which starts a moment later.
pub fn run_with_partner<T: Send, U>(
    count: usize,
    each: impl Fn(usize) -> T + Sync,
    partner: impl FnOnce() -> U,
) -> (Vec<T>, U) {
    macro_rules! in_scope {
        ($scope:path) => {
            $scope(|s| {
                let each = &each;
                let threads: Vec<_> = (0..count).map(|i| s.spawn(move || each(i))).collect();
                std::thread::sleep(MOMENT);
                let theirs = partner();
                (threads.into_iter().map(|t| t.join().unwrap()).collect(), theirs)
            })
        };
    }
    if thread::is_green() { in_scope!(thread::scope) } else { in_scope!(std::thread::scope) }
}

/// [`run_with_partner`] of one.
pub fn pair<T: Send, U>(call: impl Fn() -> T + Sync, partner: impl FnOnce() -> U) -> (T, U) {
    let (mut ours, theirs) = run_with_partner(1, |_| call(), partner);
    (ours.remove(0), theirs)
}

/// What `call` returns, when it is `partner` that lets it.
pub fn until<T: Send, U>(call: impl Fn() -> T + Sync, partner: impl FnOnce() -> U) -> T {
    pair(call, partner).0
}

/// What `call` returns, which has to take about [`MOMENT`] at least.
#[track_caller]
pub fn after_timeout<T>(call: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let outcome = call();
    // The kernel counts in ticks of up to 10 ms, and may end a wait one early.
    assert!(start.elapsed() >= MOMENT / 2, "it gave up after {:?}", start.elapsed());
    outcome
}

pub fn outcome<T>(result: io::Result<T>) -> Outcome<T> {
    result.map_err(|error| error.raw_os_error().unwrap())
}

/// The outcome of the libc call that has just returned `result`.
pub fn raw(result: impl TryInto<usize>) -> Outcome {
    result.try_into().map_err(|_| io::Error::last_os_error().raw_os_error().unwrap())
}

/// Bytes in which a piece that is lost, repeated or misplaced shows.
pub fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = (0..251).collect::<Vec<u8>>().repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}

/// One `read` of at most 64 bytes.
pub fn read_text(mut source: impl io::Read) -> Outcome<String> {
    let mut buffer = [0; 64];
    outcome(source.read(&mut buffer)).map(|count| String::from_utf8_lossy(&buffer[..count]).into())
}

pub fn text(text: &str) -> Outcome<String> {
    Ok(text.into())
}

pub fn read_all(mut source: impl io::Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    source.read_to_end(&mut bytes).unwrap();
    bytes
}
