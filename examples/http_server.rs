//! A keep-alive HTTP/1.1 server, with a green thread for each connection.
//!
//! Run `cargo run --release --example http_server`, and then `curl http://127.0.0.1:8080/`. No peer
//! can hold more than one head's worth of memory, or hold its thread without making progress.
//! Ctrl-C stops it cleanly: it accepts no more, and finishes the requests that have begun.

#[path = "support/server.rs"]
mod server;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use fescue::sync::Semaphore;
use fescue::thread;

/// The most bytes in a request's line and headers together.
const HEAD_LIMIT: usize = 8192;

/// Most heads fit in this, so most connections never allocate more.
const USUAL_HEAD: usize = 1024;

const END_OF_HEAD: &[u8] = b"\r\n\r\n";

/// The status of a response after which the connection is closed.
type Refusal = &'static str;

const BAD_REQUEST: Refusal = "400 Bad Request";
const TOO_SLOW: Refusal = "408 Request Timeout";

struct Request<'a> {
    target: &'a str,
    wants_body: bool,
    keeps_alive: bool,
}

struct Connection {
    stream: TcpStream,
    timeout: Duration,
    /// The first `filled` bytes have been received, and not yet answered.
    inbox: Vec<u8>,
    filled: usize,
    outbox: Vec<u8>,
}

fn parse(head: &[u8]) -> Result<Request<'_>, Refusal> {
    let head = str::from_utf8(head).or(Err(BAD_REQUEST))?;
    let mut lines = head.trim().lines();
    let mut words = lines.next().ok_or(BAD_REQUEST)?.split(' ');
    let [Some(method), Some(target), Some(version @ ("HTTP/1.0" | "HTTP/1.1")), None] =
        [(); 4].map(|()| words.next())
    else {
        return Err(BAD_REQUEST);
    };
    if !matches!(method, "GET" | "HEAD") {
        return Err("501 Not Implemented");
    }
    let mut keeps_alive = version == "HTTP/1.1";
    for line in lines {
        let (name, value) = line.split_once(':').ok_or(BAD_REQUEST)?;
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        let says =
            |token: &str| value.split(',').any(|part| part.trim().eq_ignore_ascii_case(token));
        if name.is_empty() || name.contains([' ', '\t']) {
            return Err(BAD_REQUEST);
        } else if is("transfer-encoding") || (is("content-length") && value.trim() != "0") {
            // A body that went unread would be taken for the next request.
            return Err("413 Content Too Large");
        } else if is("connection") {
            keeps_alive = !says("close") && (keeps_alive || says("keep-alive"));
        }
    }
    Ok(Request { target, wants_body: method == "GET", keeps_alive })
}

impl Connection {
    /// Reads until the inbox starts with a whole head, and returns its length; or `None` if the
    /// peer has gone, or has stayed idle between requests.
    fn read_head(&mut self) -> Result<Option<usize>, Refusal> {
        // The socket's timeout is for one read, and would let a head drip in for ever.
        let mut began: Option<Instant> = None;
        loop {
            let is_end = |window: &[u8]| window == END_OF_HEAD;
            if let Some(at) = self.inbox[..self.filled].windows(END_OF_HEAD.len()).position(is_end)
            {
                return Ok(Some(at + END_OF_HEAD.len()));
            } else if self.filled == HEAD_LIMIT {
                return Err("431 Request Header Fields Too Large");
            } else if self.filled == self.inbox.len() {
                self.inbox.resize(HEAD_LIMIT, 0);
            }
            if self.filled > 0 && began.get_or_insert_with(Instant::now).elapsed() > self.timeout {
                return Err(TOO_SLOW);
            }
            // A cancel ends the wait between requests, and never one in the middle.
            let is_idle = self.filled == 0;
            let mut read = || self.stream.read(&mut self.inbox[self.filled..]);
            match if is_idle { read() } else { thread::shielded(read) }.map_err(|e| e.kind()) {
                Ok(count @ 1..) => self.filled += count,
                Err(ErrorKind::Interrupted) => {}
                Err(ErrorKind::WouldBlock | ErrorKind::TimedOut) if self.filled > 0 => {
                    return Err(TOO_SLOW);
                }
                _ => return Ok(None),
            }
        }
    }

    /// Answers one request, and returns whether to wait for another.
    fn answer(&mut self) -> io::Result<bool> {
        let length = match self.read_head() {
            Ok(Some(length)) => length,
            Ok(None) => return Ok(false),
            Err(status) => return self.refuse(status),
        };
        let Request { target, wants_body, keeps_alive } = match parse(&self.inbox[..length]) {
            Ok(request) => request,
            Err(status) => return self.refuse(status),
        };
        let (status, body) = match target.split('?').next() {
            Some("/") => ("200 OK", "Hello from a green thread.\n"),
            _ => ("404 Not Found", "There is only /.\n"),
        };
        let stays = keeps_alive && !thread::is_cancelled();
        self.respond(status, body, wants_body, stays)?;
        self.inbox.copy_within(length..self.filled, 0);
        self.filled -= length;
        Ok(stays)
    }

    fn respond(&mut self, status: &str, body: &str, in_full: bool, stays: bool) -> io::Result<()> {
        self.outbox.clear();
        write!(
            self.outbox,
            "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {}\r\n\
             Connection: {}\r\n\r\n{}",
            body.len(),
            if stays { "keep-alive" } else { "close" },
            if in_full { body } else { "" },
        )?;
        thread::shielded(|| self.stream.write_all(&self.outbox))
    }

    fn refuse(&mut self, status: Refusal) -> io::Result<bool> {
        tracing::warn!(status, "refused a request");
        self.respond(status, "", false, false)?;
        self.stream.shutdown(Shutdown::Write)?;
        // Closing with bytes unread resets the connection, which may cost the peer our answer.
        let began = Instant::now();
        while began.elapsed() < self.timeout && self.stream.read(&mut self.inbox)? > 0 {}
        Ok(false)
    }
}

fn serve(stream: TcpStream) -> io::Result<()> {
    let _span = tracing::info_span!("connection", peer = %stream.peer_addr()?).entered();
    let timeout = stream.read_timeout()?.unwrap_or(Duration::MAX);
    let mut connection =
        Connection { stream, timeout, inbox: vec![0; USUAL_HEAD], filled: 0, outbox: Vec::new() };
    while connection.answer()? {}
    Ok(())
}

static CTRL_C: Semaphore = Semaphore::new(0);

/// A second one kills the server as usual.
#[cfg(unix)]
fn catch_ctrl_c() {
    extern "C" fn on_signal(signal: libc::c_int) {
        // SAFETY: the default action needs no handler.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
        CTRL_C.post();
    }
    // SAFETY: both calls in the handler are safe there.
    unsafe { libc::signal(libc::SIGINT, on_signal as *const () as libc::sighandler_t) };
}

fn main() {
    // Without the wrapper, the subscriber would panic beyond 4,096 connections.
    let subscriber = tracing_subscriber::fmt().with_writer(io::stderr).finish();
    tracing::subscriber::set_global_default(fescue::wrap_subscriber(subscriber))
        .expect("it is the first");
    #[cfg(unix)]
    catch_ctrl_c();
    server::run("Answers GET / over HTTP/1.1, with keep-alive.", 8080, 30, serve, || CTRL_C.wait());
}
