//! Runs one contestant once, and loads it with requests if it is a server.

use std::io::{self, BufRead, BufReader, Error};
use std::process::{Child, Command, Stdio};

use super::contestant::{Contestant, succeed};

const HTTP_CONNECTIONS: &str = "100";

fn number_in(text: &str) -> io::Result<f64> {
    text.trim().parse().map_err(|_| Error::other(format!("{text:?} is no number")))
}

pub fn once(contestant: &Contestant, workload: &str, workers: usize) -> io::Result<f64> {
    // A server leaves the second core to its load.
    let is_server = workload == "http";
    let mut command = contestant.command(&[workload], workers, is_server);
    if !is_server {
        return number_in(&succeed(&mut command)?);
    }
    let mut server = command.stdout(Stdio::piped()).spawn()?;
    let nanos = load(&mut server);
    // `timeout` passes this signal on, where `Child::kill` would leave the server behind.
    succeed(Command::new("sh").arg("-c").arg(format!("kill {}", server.id())))?;
    server.wait().and(nanos)
}

fn load(server: &mut Child) -> io::Result<f64> {
    let mut port = String::new();
    BufReader::new(server.stdout.as_mut().expect("it is piped")).read_line(&mut port)?;
    let url = format!("http://127.0.0.1:{}/", number_in(&port)?);
    let report = succeed(Command::new("taskset").args([
        "-c",
        "1",
        "wrk",
        "-t1",
        "-d1s",
        "-c",
        HTTP_CONNECTIONS,
        &url,
    ]))?;
    match report.lines().find_map(|line| line.strip_prefix("Requests/sec:")) {
        Some(rate) if !report.contains("errors") && !report.contains("Non-2xx") => {
            Ok(1e9 / number_in(rate)?)
        }
        _ => Err(Error::other(report)),
    }
}
