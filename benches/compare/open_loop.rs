//! An open-loop client: it sends on a schedule, however late the answers are, and times each from when
//! its request was due.

use std::collections::VecDeque;
use std::io::{self, Error, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::time::ClockId;
use nix::unistd::Pid;

use super::plan::{HEAVY, MESSAGE};

const CONNECTIONS: usize = 1_000;
/// The mean. The gaps are exponential, as those of independent users are.
const GAP: Duration = Duration::from_micros(100);
const REQUESTS: usize = 8_000;
const HEAVY_ONE_IN: usize = 200;
const LONGEST_RUN: Duration = Duration::from_secs(20);

pub struct Outcome {
    /// The server's processor time for each request, in nanoseconds.
    pub cost: f64,
    /// Of the light requests, in ascending order.
    pub latencies: Vec<Duration>,
}

/// The same for every contestant.
fn gaps() -> impl Iterator<Item = Duration> {
    let next = |state: &u32| Some(state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223));
    let states = std::iter::successors(Some(1 << 31), next);
    states.map(|state| GAP.mul_f64(-(f64::from(state | 1) / f64::from(u32::MAX)).ln()))
}

fn connect(port: u16, epoll: &Epoll, index: usize) -> io::Result<TcpStream> {
    let (mut stream, mut reply) = (TcpStream::connect(("127.0.0.1", port))?, MESSAGE);
    stream.set_nodelay(true)?;
    stream.write_all(&MESSAGE).and_then(|()| stream.read_exact(&mut reply))?;
    epoll.add(&stream, EpollEvent::new(EpollFlags::EPOLLIN, index as u64))?;
    Ok(stream)
}

/// Keeps its processor busy, so that no wake-up of its own is in the figures.
pub fn load(port: u16, server: Pid, has_heavy: bool) -> io::Result<Outcome> {
    let (epoll, clock) =
        (Epoll::new(EpollCreateFlags::empty())?, ClockId::pid_cpu_clock_id(server)?);
    let mut streams: Vec<TcpStream> =
        (0..CONNECTIONS).map(|index| connect(port, &epoll, index)).collect::<io::Result<_>>()?;
    // For each connection, when its unanswered requests were due.
    let mut pending: Vec<VecDeque<Instant>> = vec![VecDeque::with_capacity(4); CONNECTIONS];
    let (mut latencies, mut events) = (Vec::with_capacity(REQUESTS), [EpollEvent::empty(); 64]);
    let (start, before, mut gaps) = (Instant::now(), clock.now()?, gaps());
    let (mut due, mut sent, mut answered) = (start, 0, 0);
    while answered < REQUESTS {
        if start.elapsed() > LONGEST_RUN {
            return Err(Error::other(format!("only {answered} requests were answered")));
        } else if sent < REQUESTS && Instant::now() >= due {
            // A stride that moves the heavy requests from one connection to another.
            let (index, mut message) = ((sent + sent / CONNECTIONS) % CONNECTIONS, MESSAGE);
            if has_heavy && sent.is_multiple_of(HEAVY_ONE_IN) {
                message[0] = HEAVY.0;
            }
            streams[index].write_all(&message)?;
            pending[index].push_back(due);
            (due, sent) = (due + gaps.next().expect("they never end"), sent + 1);
        }
        let ready = epoll.wait(&mut events, EpollTimeout::ZERO)?;
        for index in events[..ready].iter().map(|event| event.data() as usize) {
            let mut reply = MESSAGE.map(|_| 0);
            streams[index].read_exact(&mut reply)?;
            let due = pending[index].pop_front().filter(|_| reply[1..] == MESSAGE[1..]);
            let due = due.ok_or_else(|| Error::other("an answer is wrong"))?;
            latencies.extend((reply[0] != HEAVY.0).then(|| due.elapsed()));
            answered += 1;
        }
    }
    latencies.sort();
    let cost = Duration::from(clock.now()? - before).as_nanos() as f64 / REQUESTS as f64;
    Ok(Outcome { cost, latencies })
}
