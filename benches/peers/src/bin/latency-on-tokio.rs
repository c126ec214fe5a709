//! The latency benchmark on tokio tasks.

#[path = "../../../latency/plan.rs"]
mod plan;
#[path = "../../../latency/probes.rs"]
mod probes;
#[path = "../../../latency/trial.rs"]
mod trial;
#[path = "../../../latency/work.rs"]
mod work;

use std::pin::Pin;
use std::sync::Arc;

use plan::*;
use probes::{EventProbe, TimerProbe};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Barrier, mpsc};
use tokio::task::{spawn, yield_now};
use tokio::time::sleep;
use work::Progress;

fn main() {
    let arguments = Arguments::of_process();
    let runtime =
        Builder::new_multi_thread().worker_threads(arguments.workers).enable_all().build();
    trial::run(&runtime.unwrap(), &arguments)
}

impl trial::Subject for Runtime {
    fn start_sleeper(&self, probe: &'static TimerProbe) {
        self.spawn(async {
            while let Some(length) = probe.next_sleep() {
                sleep(length).await;
            }
        });
    }

    fn start_reader(&self, socket: std::os::unix::net::UnixStream, probe: &'static EventProbe) {
        socket.set_nonblocking(true).unwrap();
        self.spawn(async {
            let mut socket = UnixStream::from_std(socket).unwrap();
            // Larger than a message, so that a short read tells tokio that the socket is drained.
            while let Ok(1..) = socket.read(&mut [0; 2]).await {
                probe.answer();
            }
        });
    }

    fn start_receiver(&self, probe: &'static EventProbe) -> impl FnMut() {
        let (sender, mut receiver) = mpsc::unbounded_channel();
        self.spawn(async move {
            while receiver.recv().await.is_some() {
                probe.answer();
            }
        });
        move || sender.send(()).unwrap()
    }

    fn start_answerer(&self, probe: &'static EventProbe) {
        self.spawn(async { probe.answer() });
    }

    fn start_busy(&self, shape: &'static str, counters: &'static [Progress]) {
        self.spawn(async move {
            match shape {
                // These stand for code that never yields, so they stay on the workers. A program
                // that knew of them would move them to `spawn_blocking`, which is std's case.
                "spinners" => repeat_on_each(counters, YIELDER_MICROS, || async {}),
                "yielders" => repeat_on_each(counters, YIELDER_MICROS, yield_now),
                "pairs" => counters.chunks(2).for_each(pair),
                "pipelines" => counters.chunks(STAGES).for_each(pipeline),
                "barriers" => barrier(counters),
                "trees" => counters.chunks(TREE_SIZE).for_each(repeat_tree),
                "chains" => counters.iter().for_each(chain),
                "nappers" => repeat_on_each(counters, NAPPER_MICROS, || sleep(NAP)),
                _ => panic!("no shape is called {shape}"),
            }
        });
    }
}

fn repeat_on_each<F: Future + Send>(
    counters: &'static [Progress],
    micros: u64,
    pause: impl Fn() -> F + Copy + Send + 'static,
) {
    for counter in counters {
        spawn(async move {
            loop {
                counter.step(micros);
                pause().await;
            }
        });
    }
}

fn pair(counters: &'static [Progress]) {
    let ((ping, pinged), (pong, ponged)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
    ping.send(()).unwrap();
    for (counter, (mut input, output)) in counters.iter().zip([(pinged, pong), (ponged, ping)]) {
        spawn(async move {
            while input.recv().await.is_some() {
                counter.step(0);
                output.send(()).unwrap();
            }
        });
    }
}

fn pipeline(counters: &'static [Progress]) {
    let mut previous: Option<mpsc::Receiver<()>> = None;
    for (stage, counter) in counters.iter().enumerate() {
        let (output, next) = (stage + 1 < STAGES).then(|| mpsc::channel(CHANNEL_SLOTS)).unzip();
        let mut input = std::mem::replace(&mut previous, next);
        spawn(async move {
            loop {
                if let Some(input) = &mut input {
                    input.recv().await.unwrap();
                }
                counter.step(STEP_MICROS);
                if let Some(output) = &output {
                    output.send(()).await.unwrap();
                }
            }
        });
    }
}

fn barrier(counters: &'static [Progress]) {
    let barrier = Arc::new(Barrier::new(counters.len()));
    for counter in counters {
        let barrier = Arc::clone(&barrier);
        spawn(async move {
            loop {
                counter.step(STEP_MICROS);
                barrier.wait().await;
            }
        });
    }
}

fn repeat_tree(nodes: &'static [Progress]) {
    spawn(async move {
        loop {
            tree(nodes).await;
        }
    });
}

/// The caller is the first node, and each half of the others is a subtree.
fn tree(nodes: &'static [Progress]) -> Pin<Box<dyn Future<Output = ()> + Send>> {
    Box::pin(async move {
        nodes[0].step(STEP_MICROS);
        let halves: [&[Progress]; 2] = nodes[1..].split_at(nodes.len() / 2).into();
        let children = halves.map(|half| (!half.is_empty()).then(|| spawn(tree(half))));
        for child in children.into_iter().flatten() {
            child.await.unwrap();
        }
    })
}

fn chain(counter: &'static Progress) {
    spawn(async move {
        counter.step(STEP_MICROS);
        chain(counter);
    });
}
