//! One run of a Rust contestant: the warm-up, the four probes, and the check of progress.
//!
//! It runs on the main thread, outside the runtime. The busy threads never end, so it ends the
//! process without waiting for them.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::process::exit;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::plan::Arguments;
use super::probes::{EventProbe, TimerProbe, poll_until};
use super::work::{self, Progress};

/// Ample for the probes' threads to start and block in an idle runtime.
const SETTLING_TIME: Duration = Duration::from_millis(20);
/// Without preemption, or with long time slices, some busy threads begin late or never.
const WARM_UP_LIMIT: Duration = Duration::from_secs(1);
/// Only reached if a send or a spawn blocks the outside thread itself.
const TIME_LIMIT: Duration = Duration::from_secs(15);

/// The runtime under test. Each method starts threads in it, and returns at once.
pub trait Subject {
    /// Starts a thread that sleeps for as long as `probe` says.
    fn start_sleeper(&self, probe: &'static TimerProbe);
    /// Starts a thread that answers each byte from `socket`.
    fn start_reader(&self, socket: UnixStream, probe: &'static EventProbe);
    /// Starts a thread that answers each message, and returns a function that sends one.
    fn start_receiver(&self, probe: &'static EventProbe) -> impl FnMut();
    /// Starts a thread that answers and ends.
    fn start_answerer(&self, probe: &'static EventProbe);
    /// Starts a thread that starts one busy thread for each counter.
    fn start_busy(&self, shape: &'static str, counters: &'static [Progress]);
}

fn leak<T: Default>() -> &'static T {
    Box::leak(Box::default())
}

pub fn run(subject: &impl Subject, arguments: &Arguments) -> ! {
    std::thread::spawn(|| {
        sleep(TIME_LIMIT);
        eprintln!("the outside thread is still blocked after {TIME_LIMIT:?}");
        exit(1)
    });
    work::calibrate();
    let counters: &[Progress] =
        Vec::leak((0..arguments.threads).map(|_| Progress::default()).collect());
    let begun = || counters.iter().filter(|counter| counter.steps() > 0).count();
    let steps = || counters.iter().map(Progress::steps).sum::<u64>();

    let timer: &TimerProbe = leak();
    let [socket, wake, spawn]: [&EventProbe; 3] = [leak(), leak(), leak()];
    let (mut writer, reader) = UnixStream::pair().unwrap();
    subject.start_sleeper(timer);
    subject.start_reader(reader, socket);
    let send = subject.start_receiver(wake);
    sleep(SETTLING_TIME);
    subject.start_busy(arguments.shape, counters);
    poll_until(Instant::now() + WARM_UP_LIMIT, || begun() == counters.len());

    let (start, begun, steps_before) = (Instant::now(), begun(), steps());
    let timer = timer.measure();
    let socket = socket.measure(|| writer.write_all(&[0]).unwrap());
    let wake = wake.measure(send);
    let spawn = spawn.measure(|| subject.start_answerer(spawn));
    let steps = steps() - steps_before;
    if steps == 0 {
        eprintln!("the busy threads made no progress during the probes");
        exit(1);
    }
    let rate = steps as f64 / start.elapsed().as_secs_f64();
    println!("timer {timer}\nsocket {socket}\nwake {wake}\nspawn {spawn}");
    println!("begun {begun}\nsteps/s {rate:.0}");
    exit(0)
}
