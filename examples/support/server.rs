//! The command line and the accept loop of the three servers: plain `std::net`, with a green thread
//! for each connection.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::exit;
use std::str::FromStr;
use std::time::Duration;

use fescue::thread;

const NAME: &str = env!("CARGO_CRATE_NAME");

/// How long to leave a shortage of descriptors or memory to pass.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

struct Options {
    address: SocketAddr,
    timeout: Duration,
}

/// Calls `serve` for each connection. The streams have their timeouts set. Once `until` returns, it accepts
/// no more, cancels the connections' threads, and waits for them.
pub fn run(
    purpose: &str,
    default_port: u16,
    default_timeout: u64,
    serve: impl Fn(TcpStream) -> io::Result<()> + Sync,
    until: fn(),
) {
    let usage = format!(
        "usage: {NAME} [PORT] [--host ADDRESS] [--timeout SECONDS]\n\n{purpose}\n\n  \
         PORT       from 0, for any free one, to 65535 (default {default_port})\n  \
         --host     the IP address to listen on (default 127.0.0.1)\n  \
         --timeout  how long a peer may be silent or stalled (default {default_timeout})"
    );
    let defaults = Options {
        address: SocketAddr::from((Ipv4Addr::LOCALHOST, default_port)),
        timeout: Duration::from_secs(default_timeout),
    };
    let options: Options = parse(defaults, &usage).unwrap_or_else(|complaint| {
        eprintln!("{NAME}: {complaint}\n\n{usage}");
        exit(2)
    });
    if let Err(error) = start(options, serve, until) {
        eprintln!("{NAME}: {error}");
        exit(1);
    }
}

fn parse(mut options: Options, usage: &str) -> Result<Options, String> {
    let mut words = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    let mut has_port = false;
    while let Some(word) = words.next() {
        match word.as_str() {
            "-h" | "--help" => {
                println!("{usage}");
                exit(0);
            }
            "--host" => {
                options.address.set_ip(value::<IpAddr>("--host", "an IP address", words.next())?);
            }
            "--timeout" => {
                let accepts = "a number of seconds from 0.001 to 1000000";
                options.timeout = match value::<f64>("--timeout", accepts, words.next())? {
                    seconds @ 0.001..=1e6 => Duration::from_secs_f64(seconds),
                    seconds => {
                        return Err(format!("--timeout is {seconds}, but accepts {accepts}"));
                    }
                };
            }
            _ if has_port || word.starts_with("--") => return Err(format!("unexpected {word:?}")),
            _ => {
                options.address.set_port(value("PORT", "a number from 0 to 65535", Some(word))?);
                has_port = true;
            }
        }
    }
    Ok(options)
}

fn value<T: FromStr>(name: &str, accepts: &str, word: Option<String>) -> Result<T, String> {
    let word = word.ok_or_else(|| format!("{name} needs {accepts}"))?;
    word.parse().map_err(|_| format!("{name} is {word:?}, but accepts {accepts}"))
}

fn start(
    Options { address, timeout }: Options,
    serve: impl Fn(TcpStream) -> io::Result<()> + Sync,
    until: fn(),
) -> io::Result<()> {
    let listener = TcpListener::bind(address).map_err(|error| {
        io::Error::other(format!("cannot listen on {address}: {error}; port 0 takes any free one"))
    })?;
    #[cfg(unix)]
    // SAFETY: the call takes no pointers. It lifts std's backlog of 128 to the system's limit.
    unsafe {
        libc::listen(std::os::fd::AsRawFd::as_raw_fd(&listener), libc::c_int::MAX);
    }
    let address = listener.local_addr()?;
    let handle = &|stream: TcpStream| -> io::Result<()> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        serve(stream)
    };
    println!("listening on {address}");
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, move || {
            for stream in listener.incoming().take_while(|_| !thread::is_cancelled()) {
                // An error on one connection ends that thread, and concerns no other.
                let spawn = |stream: TcpStream| {
                    thread::Builder::new().spawn_scoped(scope, move || handle(stream))
                };
                if let Err(error) = stream.and_then(spawn) {
                    eprintln!("{NAME}: cannot take a connection: {error}; see `ulimit -n`");
                    thread::sleep(ACCEPT_BACKOFF);
                }
            }
        })?;
        until();
        scope.cancel();
        Ok(())
    })
}

/// An `until` for a server that any signal just kills.
#[allow(dead_code)]
pub fn for_ever() {
    loop {
        thread::sleep(Duration::MAX);
    }
}
