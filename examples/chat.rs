//! A chat room: each line that a guest sends goes to all the others.
//!
//! Run `cargo run --release --example chat`, and then `nc 127.0.0.1 7070` in two terminals. Each
//! guest has two green threads. One blocks in `read`, and passes on lines; the other waits in
//! `select!` for those and for the room's. A guest who stops reading never holds up the rest.

#[path = "support/server.rs"]
mod server;

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fescue::sync::channel::{self, Receiver, Sender};
use fescue::sync::select;
use fescue::thread;

/// A longer line is passed on in pieces.
const LINE_LIMIT: u64 = 1024;

/// A guest who falls this many lines behind is dropped.
const BACKLOG: usize = 1024;

/// The pause after each line of a guest's, or one who pastes a book would put everybody behind.
const PACE: Duration = Duration::from_micros(200);

type Line = Arc<str>;

static GUESTS: Mutex<BTreeMap<u64, Sender<Line>>> = Mutex::new(BTreeMap::new());
static ARRIVALS: AtomicU64 = AtomicU64::new(1);

fn tell_others(speaker: u64, text: String) {
    let line: Line = text.into();
    GUESTS
        .lock()
        .unwrap()
        .retain(|&guest, inbox| guest == speaker || inbox.try_send(line.clone()).is_ok());
}

fn read_lines(stream: &TcpStream, said: Sender<String>) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let mut bytes: Vec<u8> = Vec::new();
        if reader.by_ref().take(LINE_LIMIT).read_until(b'\n', &mut bytes)? == 0 {
            return Ok(());
        }
        // Control characters would let one guest drive another's terminal.
        if said.send(String::from_utf8_lossy(&bytes).replace(char::is_control, "")).is_err() {
            return Ok(());
        }
    }
}

fn converse(
    guest: u64,
    mut stream: &TcpStream,
    said: Receiver<String>,
    heard: Receiver<Line>,
    patience: Duration,
) -> io::Result<()> {
    stream.write_all(format!("* you are guest {guest}\n").as_bytes())?;
    let mut last_spoke = Instant::now();
    loop {
        select! {
                   recv(said) -> text => {
                       let Ok(text) = text else { return Ok(()) };
                       tell_others(guest, format!("guest {guest}: {text}\n"));
                       last_spoke = Instant::now();
                       thread::sleep(PACE);
                   },
                   recv(heard) -> line => match line {
                       Ok(first) => {
        let lines: Vec<Line> = [first].into_iter().chain(heard.try_iter().take(BACKLOG)).collect();
                           stream.write_all(lines.concat().as_bytes())?;
                       }
                       Err(_) => return stream.write_all(b"* you have fallen too far behind\n"),
                   },
                   timeout(patience.saturating_sub(last_spoke.elapsed())) => {
                       return stream.write_all(b"* you have been silent for too long\n");
                   },
               }
    }
}

fn host(stream: TcpStream) -> io::Result<()> {
    // Silence is timed in `select!`, where there is a way to say goodbye.
    let patience = stream.read_timeout()?.unwrap_or(Duration::MAX);
    stream.set_read_timeout(None)?;
    let guest = ARRIVALS.fetch_add(1, Ordering::Relaxed);
    let (mouth, said) = channel::rendezvous();
    let (inbox, heard) = channel::bounded(BACKLOG);
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, || read_lines(&stream, mouth))?;
        GUESTS.lock().unwrap().insert(guest, inbox);
        tell_others(guest, format!("* guest {guest} has joined\n"));
        let outcome = converse(guest, &stream, said, heard, patience);
        GUESTS.lock().unwrap().remove(&guest);
        tell_others(guest, format!("* guest {guest} has left\n"));
        // Ends the other thread's `read`.
        stream.shutdown(Shutdown::Both).and(outcome)
    })
}

fn main() {
    server::run(
        "Passes each line on to everybody else who is connected.",
        7070,
        3600,
        host,
        server::for_ever,
    );
}
