//! The workloads as tokio tasks.

#[path = "../../../compare/plan.rs"]
mod plan;

use std::hint::black_box;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use plan::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::sync::mpsc::{channel, unbounded_channel};
use tokio::sync::{Mutex, Semaphore, oneshot};
use tokio::task::{JoinHandle, spawn, yield_now};
use tokio::time::sleep;

fn main() {
    let (workload, workers) = arguments();
    let runtime = Builder::new_multi_thread().worker_threads(workers).enable_all().build().unwrap();
    println!("{}", runtime.block_on(runtime.spawn(run(workload))).unwrap());
}

async fn run(workload: String) -> f64 {
    match workload.as_str() {
        "ring" => ring().await,
        "calls" => calls().await,
        "handlers" | "handlers+lib" => spawns(HANDLERS, || fill_map() / 4).await,
        "timers" => timers().await,
        "ticker" => ticker().await,
        "paced" | "paced-median" | "mixed" => serve(answer_messages).await,
        "yield" => yields().await,
        "spawn" => spawns(SPAWNS, || 1).await,
        "skynet" => skynet().await,
        "pingpong" => ping_pong().await,
        "mutex" => mutex().await,
        "hogs" => hogs().await,
        "parked" => parked().await.0,
        "memory" => parked().await.1,
        "compute" => compute().await,
        "echo100" => echo(100).await,
        "echo5000" => echo(5000).await,
        "http" => serve(answer_http).await,
        _ => panic!("no workload is called {workload}"),
    }
}

fn start_all<F: Future<Output: Send> + Send + 'static>(
    count: usize,
    body: impl Fn() -> F,
) -> Vec<JoinHandle<F::Output>> {
    (0..count).map(|_| spawn(body())).collect()
}

async fn total(handles: Vec<JoinHandle<usize>>) -> usize {
    let mut sum: usize = 0;
    for handle in handles {
        sum += handle.await.unwrap();
    }
    sum
}

async fn ring() -> f64 {
    let (first, mut from) = channel::<usize>(1);
    for _ in 1..RING {
        let (to, next) = channel(1);
        spawn(async move {
            while let Some(token) = from.recv().await {
                to.send(token + 1).await.unwrap();
            }
        });
        from = next;
    }
    first.send(0).await.unwrap();
    from.recv().await.unwrap();
    let (start, mut token) = (Instant::now(), 0);
    for _ in 0..HOPS / RING {
        first.send(token + 1).await.unwrap();
        token = from.recv().await.unwrap();
    }
    assert_eq!(token, HOPS);
    nanos_each(start, HOPS)
}

async fn calls() -> f64 {
    let start = Instant::now();
    let (server, mut requests) = unbounded_channel::<(usize, oneshot::Sender<usize>)>();
    spawn(async move {
        while let Some((count, reply)) = requests.recv().await {
            reply.send(count + 1).unwrap();
        }
    });
    let callers = start_all(CALLERS, || {
        let server = server.clone();
        async move {
            let mut count: usize = 0;
            for _ in 0..CALLS / CALLERS {
                let (reply, answer) = oneshot::channel();
                server.send((count, reply)).unwrap();
                count = answer.await.unwrap();
                black_box(crunch_for(STEPS_AFTER_CALL));
            }
            count
        }
    });
    assert_eq!(total(callers).await, CALLS);
    nanos_each(start, CALLS)
}

async fn timers() -> f64 {
    static SLEEPS: AtomicUsize = AtomicUsize::new(0);
    for length in (0..SLEEPERS).map(sleep_of) {
        spawn(async move {
            loop {
                sleep(length).await;
                SLEEPS.fetch_add(1, Relaxed);
            }
        });
    }
    sleep(WARM_UP).await;
    let before = (processor_time(), SLEEPS.load(Relaxed));
    sleep(WINDOW).await;
    let sleeps = SLEEPS.load(Relaxed) - before.1;
    assert!(sleeps > SLEEPERS);
    (processor_time() - before.0) / sleeps as f64
}

async fn ticker() -> f64 {
    sleep(WARM_UP).await;
    let (start, before, ticks) = (Instant::now(), processor_time(), WINDOW.div_duration_f64(TICK));
    for _ in 0..ticks as usize {
        sleep(TICK).await;
    }
    assert!(start.elapsed() >= WINDOW);
    (processor_time() - before) / ticks
}

async fn yields() -> f64 {
    let start = Instant::now();
    let each = || async {
        for _ in 0..YIELDS / YIELDERS {
            yield_now().await;
        }
        YIELDS / YIELDERS
    };
    assert_eq!(total(start_all(YIELDERS, each)).await, YIELDS);
    nanos_each(start, YIELDS)
}

/// `body` returns one.
async fn spawns(count: usize, body: impl Fn() -> usize + Copy + Send + 'static) -> f64 {
    let start = Instant::now();
    for _ in 0..count / SPAWN_BATCH {
        let batch = start_all(SPAWN_BATCH, move || async move { body() });
        assert_eq!(total(batch).await, SPAWN_BATCH);
    }
    nanos_each(start, count)
}

async fn skynet() -> f64 {
    fn sum(first: u64, leaves: u64) -> Pin<Box<dyn Future<Output = usize> + Send>> {
        let part = leaves / FAN_OUT;
        let child = move |first: u64| async move {
            if part == 1 { first as usize } else { sum(first, part).await }
        };
        Box::pin(total((0..FAN_OUT).map(|i| spawn(child(first + i * part))).collect()))
    }
    let start = Instant::now();
    assert_eq!(sum(0, LEAVES).await as u64, LEAVES * (LEAVES - 1) / 2);
    nanos_each(start, LEAVES as usize)
}

async fn ping_pong() -> f64 {
    let (start, mut ball): (Instant, usize) = (Instant::now(), 0);
    let (ping, mut pinged) = unbounded_channel();
    let (pong, mut ponged) = unbounded_channel();
    spawn(async move {
        while let Some(ball) = pinged.recv().await {
            pong.send(ball + 1).unwrap();
        }
    });
    for _ in 0..ROUND_TRIPS {
        ping.send(ball).unwrap();
        ball = ponged.recv().await.unwrap();
    }
    assert_eq!(ball, ROUND_TRIPS);
    nanos_each(start, ROUND_TRIPS)
}

async fn mutex() -> f64 {
    let (start, counter) = (Instant::now(), Arc::default());
    let add = |counter: Arc<Mutex<usize>>| async move {
        for _ in 0..INCREMENTS / LOCKERS {
            *counter.lock().await += 1;
        }
        1
    };
    total(start_all(LOCKERS, || add(Arc::clone(&counter)))).await;
    assert_eq!(*counter.lock().await, INCREMENTS);
    nanos_each(start, INCREMENTS)
}

async fn hogs() -> f64 {
    static STOP: AtomicBool = AtomicBool::new(false);
    let (start, mut lateness) = (Instant::now(), Vec::new());
    let spinners = start_all(HOGS, || async move {
        while !STOP.load(Relaxed) && start.elapsed() < HOG_LIMIT {
            (0..10_000).for_each(|i| _ = black_box(i));
        }
        1
    });
    while lateness.len() < NAPS && start.elapsed() < HOG_LIMIT {
        let before = Instant::now();
        sleep(NAP).await;
        lateness.push(before.elapsed() - NAP);
    }
    STOP.store(true, Relaxed);
    assert_eq!(total(spinners).await, HOGS);
    percentile_99_micros(lateness)
}

async fn parked() -> (f64, f64) {
    static ARRIVED: AtomicUsize = AtomicUsize::new(0);
    static GATE: Semaphore = Semaphore::const_new(0);
    let (before, start) = (footprint(), Instant::now());
    let tasks = start_all(PARKED, || async {
        ARRIVED.fetch_add(1, Relaxed);
        usize::from(GATE.acquire().await.is_err())
    });
    while ARRIVED.load(Relaxed) < PARKED {
        yield_now().await;
    }
    let figures = (nanos_each(start, PARKED), (footprint() - before) / PARKED as f64);
    GATE.close();
    assert_eq!(total(tasks).await, PARKED);
    figures
}

async fn compute() -> f64 {
    let start = Instant::now();
    assert_eq!(
        total(start_all(COMPUTERS, || async { usize::from(crunch() != 0) })).await,
        COMPUTERS
    );
    start.elapsed().as_secs_f64() * 1e3
}

async fn echo(connections: usize) -> f64 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, mut clients) = (listener.local_addr().unwrap(), Vec::new());
    for _ in 0..connections {
        clients.push(TcpStream::connect(address).await.unwrap());
        let mut server = listener.accept().await.unwrap().0;
        spawn(async move {
            // Larger than a message, so that a short read tells tokio that the socket is drained.
            let mut bytes: [u8; 128] = [0; 128];
            while let Ok(count @ 1..) = server.read(&mut bytes).await
                && server.write_all(&bytes[..count]).await.is_ok()
            {}
        });
    }
    let start = Instant::now();
    let converse = |mut client: TcpStream| {
        spawn(async move {
            for _ in 0..REQUESTS / connections {
                let mut reply: [u8; 128] = [0; 128];
                client.write_all(&MESSAGE).await.unwrap();
                let count: usize = client.read(&mut reply).await.unwrap();
                assert_eq!(reply[..count], MESSAGE);
            }
            std::mem::forget(client);
            1
        })
    };
    assert_eq!(total(clients.into_iter().map(converse).collect()).await, connections);
    nanos_each(start, REQUESTS)
}

async fn serve<F: Future<Output = ()> + Send + 'static>(answer: fn(TcpStream) -> F) -> ! {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    announce(listener.local_addr().unwrap());
    loop {
        spawn(answer(listener.accept().await.unwrap().0));
    }
}

async fn answer_messages(mut client: TcpStream) {
    let mut bytes: [u8; 128] = [0; 128];
    while let Ok(count @ 1..) = client.read(&mut bytes).await {
        handle(&bytes);
        client.write_all(&bytes[..count]).await.unwrap();
    }
}

async fn answer_http(mut client: TcpStream) {
    let (mut heads, mut bytes) = (Heads::default(), [0; 1024]);
    while let Ok(count @ 1..) = client.read(&mut bytes).await {
        for _ in 0..heads.ended_in(&bytes[..count]) {
            let _ = client.write_all(RESPONSE).await;
        }
    }
}
