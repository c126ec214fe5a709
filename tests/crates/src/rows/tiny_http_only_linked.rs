//! tiny_http in a program that only links fescue. The clients are in this process, which leaves
//! all of the server's descriptors to the server.

use std::net::TcpStream;
use std::process::Command;
use std::{env, io, thread};

use super::{Check, Outcome, Row};
use crate::table::grouped;
use crate::{http, watchdog};

pub const ROW: Row = Row {
    name: "tiny_http-only-linked",
    crates: &["tiny_http"],
    check: Check::OwnProgram(check),
    limit: Some("Each connection takes two descriptors."),
};

const CONNECTIONS: usize = 9_000;

/// Beside a worker for each core. On two cores, that keeps the whole process under 20.
const MOST_OTHER_THREADS: usize = 17;

fn check() -> Result<Outcome, String> {
    let mut server = Command::new(env::current_exe().unwrap().with_file_name("only_linked"));
    server.env("FESCUE_STD_THREADS", "green");
    let outcome = watchdog::run(server, hold_connections)?;
    let allowed = thread::available_parallelism().unwrap().get() + MOST_OTHER_THREADS;
    if outcome.os_threads > allowed {
        return Err(format!("it had {} OS threads, and may have {allowed}", outcome.os_threads));
    }
    Ok(outcome)
}

fn hold_connections(address: String) -> io::Result<String> {
    let address = address.parse().map_err(io::Error::other)?;
    let streams: Vec<TcpStream> =
        (0..CONNECTIONS).map(|_| http::open(address)).collect::<io::Result<_>>()?;
    for (number, stream) in streams.iter().enumerate() {
        http::get(stream, &format!("/again/{number}"))?;
    }
    Ok(format!(
        "A server with only `use fescue as _;` and `FESCUE_STD_THREADS=green` holds {} \
         connections, and answers twice on each",
        grouped(CONNECTIONS)
    ))
}
