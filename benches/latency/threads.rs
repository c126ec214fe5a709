//! The probes' threads and the busy threads for fescue and std, which differ only in the `api`
//! module beside this one. Both use `std::sync`, as a ported program does.

use std::io::Read;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Barrier, mpsc};

use super::api::{Runtime, sleep, spawn, yield_now};
use super::plan::*;
use super::probes::{EventProbe, TimerProbe};
use super::trial::Subject;
use super::work::Progress;

impl Subject for Runtime {
    fn start_sleeper(&self, probe: &'static TimerProbe) {
        self.spawn(|| std::iter::from_fn(|| probe.next_sleep()).for_each(sleep));
    }

    fn start_reader(&self, mut socket: UnixStream, probe: &'static EventProbe) {
        self.spawn(move || {
            while socket.read_exact(&mut [0]).is_ok() {
                probe.answer();
            }
        });
    }

    fn start_receiver(&self, probe: &'static EventProbe) -> impl FnMut() {
        let (sender, receiver) = mpsc::channel();
        self.spawn(move || receiver.iter().for_each(|()| probe.answer()));
        move || sender.send(()).unwrap()
    }

    fn start_answerer(&self, probe: &'static EventProbe) {
        self.spawn(|| probe.answer());
    }

    fn start_busy(&self, shape: &'static str, counters: &'static [Progress]) {
        self.spawn(move || match shape {
            "spinners" => repeat_on_each(counters, YIELDER_MICROS, || ()),
            "yielders" => repeat_on_each(counters, YIELDER_MICROS, yield_now),
            "pairs" => counters.chunks(2).for_each(pair),
            "pipelines" => counters.chunks(STAGES).for_each(pipeline),
            "barriers" => {
                let barrier = Arc::new(Barrier::new(counters.len()));
                repeat_on_each(counters, STEP_MICROS, move || _ = barrier.wait());
            }
            "trees" => counters.chunks(TREE_SIZE).for_each(|nodes| repeat(move || tree(nodes))),
            "chains" => counters.iter().for_each(chain),
            "nappers" => repeat_on_each(counters, NAPPER_MICROS, || sleep(NAP)),
            _ => panic!("no shape is called {shape}"),
        });
    }
}

/// Starts a thread that runs `body` for ever.
fn repeat(mut body: impl FnMut() + Send + 'static) {
    spawn(move || {
        loop {
            body();
        }
    });
}

fn repeat_on_each(
    counters: &'static [Progress],
    micros: u64,
    pause: impl Fn() + Clone + Send + 'static,
) {
    for counter in counters {
        let pause = pause.clone();
        repeat(move || {
            counter.step(micros);
            pause();
        });
    }
}

fn pair(counters: &'static [Progress]) {
    let ((ping, pinged), (pong, ponged)) = (mpsc::channel(), mpsc::channel());
    ping.send(()).unwrap();
    for (counter, (input, output)) in counters.iter().zip([(pinged, pong), (ponged, ping)]) {
        repeat(move || {
            input.recv().unwrap();
            counter.step(0);
            output.send(()).unwrap();
        });
    }
}

fn pipeline(counters: &'static [Progress]) {
    let mut previous: Option<mpsc::Receiver<()>> = None;
    for (stage, counter) in counters.iter().enumerate() {
        let (output, next) =
            (stage + 1 < STAGES).then(|| mpsc::sync_channel(CHANNEL_SLOTS)).unzip();
        let input = std::mem::replace(&mut previous, next);
        repeat(move || {
            if let Some(input) = &input {
                input.recv().unwrap();
            }
            counter.step(STEP_MICROS);
            if let Some(output) = &output {
                output.send(()).unwrap();
            }
        });
    }
}

/// The caller is the first node, and each half of the others is a subtree.
fn tree(nodes: &'static [Progress]) {
    nodes[0].step(STEP_MICROS);
    let halves: [&[Progress]; 2] = nodes[1..].split_at(nodes.len() / 2).into();
    let children = halves.map(|half| (!half.is_empty()).then(|| spawn(move || tree(half))));
    children.into_iter().flatten().for_each(|child| child.join().unwrap());
}

fn chain(counter: &'static Progress) {
    spawn(move || {
        counter.step(STEP_MICROS);
        chain(counter);
    });
}
