//! tokio's multi-thread runtime, whose workers and blocking pool are adopted.

use std::sync::{Arc, Barrier};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::{task, time};

use super::{Check, Row};
use crate::crowd::{self, THREADS, assert_green};
use crate::loopback;
use crate::table::grouped;

pub const ROW: Row =
    Row { name: "tokio", crates: &["tokio"], check: Check::Adopted(check), limit: None };

fn check() -> String {
    let mut builder = Builder::new_multi_thread();
    builder.enable_all().max_blocking_threads(THREADS).on_thread_start(assert_green);
    let runtime = builder.build().unwrap();
    let listener = loopback::listener();
    let address = listener.local_addr().unwrap();
    listener.set_nonblocking(true).unwrap();
    runtime.spawn(async { serve(TcpListener::from_std(listener).unwrap()).await });
    crowd::run(|number| {
        runtime.block_on(async {
            let mut stream = TcpStream::connect(address).await.unwrap();
            stream.write_u64(number as u64).await.unwrap();
            assert_eq!(stream.read_u64().await.unwrap(), number as u64);
        });
    });
    format!(
        "Each thread calls `block_on` for a TCP echo, through a timer and {} `spawn_blocking` \
         calls at once. The runtime's threads are green",
        grouped(THREADS)
    )
}

async fn serve(listener: TcpListener) {
    let all_asked = Arc::new(Barrier::new(THREADS));
    for _ in 0..THREADS {
        let (stream, _) = listener.accept().await.unwrap();
        task::spawn(echo(stream, all_asked.clone()));
    }
}

async fn echo(mut stream: TcpStream, all_asked: Arc<Barrier>) {
    let number = stream.read_u64().await.unwrap();
    task::spawn_blocking(move || all_asked.wait()).await.unwrap();
    // Nothing depends on this wait. It is here to use tokio's timer.
    time::sleep(Duration::from_millis(1)).await;
    stream.write_u64(number).await.unwrap();
}
