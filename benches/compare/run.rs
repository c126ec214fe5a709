//! Runs one contestant once, and loads it with requests if it is a server.

use std::io::{self, BufRead, BufReader, Error};
use std::process::{Child, Command, Stdio};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::contestant::{Contestant, succeed};
use super::open_loop;
use super::plan::percentile_99_micros;

const HTTP_CONNECTIONS: &str = "100";
const SERVERS: [&str; 4] = ["paced", "paced-median", "mixed", "http"];
/// A server on one worker leaves this core to its load.
const LOAD_CORE: usize = 1;

fn number_in<N: std::str::FromStr>(text: &str) -> io::Result<N> {
    text.trim().parse().map_err(|_| Error::other(format!("{text:?} is no number")))
}

/// `arguments` end with the workload.
pub fn once(contestant: &Contestant, arguments: &[&str], workers: usize) -> io::Result<f64> {
    let workload = arguments[arguments.len() - 1];
    let is_server = SERVERS.contains(&workload);
    // The open-loop client never sleeps, so it shares its core with no worker.
    let cores = is_server.then_some(if workload == "http" { workers } else { 1 });
    let mut command = contestant.command(arguments, workers, cores);
    if workload == "handlers+lib" {
        command.env("LD_PRELOAD", "libstdc++.so.6");
    }
    if !is_server {
        return number_in(&succeed(&mut command)?);
    }
    // A server complains when its clients go.
    let mut server = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    // On a thread of its own, since later contestants would inherit its core.
    let figure = std::thread::scope(|s| s.spawn(|| load(&mut server, workload)).join().unwrap());
    // `timeout` passes this signal on, where `Child::kill` would leave the server behind.
    kill(Pid::from_raw(server.id() as i32), Signal::SIGTERM)?;
    server.wait().and(figure)
}

fn load(server: &mut Child, workload: &str) -> io::Result<f64> {
    let (mut line, mut cores) = (String::new(), CpuSet::new());
    BufReader::new(server.stdout.as_mut().expect("it is piped")).read_line(&mut line)?;
    let (port, process) = line.split_once(' ').ok_or(Error::other("the server has not started"))?;
    let (port, process) = (number_in(port)?, Pid::from_raw(number_in(process)?));
    cores.set(LOAD_CORE).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores))?;
    if workload == "http" {
        return load_with_wrk(port);
    }
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let outcome = open_loop::load(port, process, workload == "mixed")?;
    Ok(match workload {
        "paced" => outcome.cost,
        "paced-median" => outcome.latencies[outcome.latencies.len() / 2].as_secs_f64() * 1e6,
        _ => percentile_99_micros(outcome.latencies),
    })
}

fn load_with_wrk(port: u16) -> io::Result<f64> {
    let url = format!("http://127.0.0.1:{port}/");
    let report = succeed(Command::new("wrk").args(["-t1", "-d1s", "-c", HTTP_CONNECTIONS, &url]))?;
    match report.lines().find_map(|line| line.strip_prefix("Requests/sec:")) {
        Some(rate) if !report.contains("errors") && !report.contains("Non-2xx") => {
            Ok(1e9 / number_in::<f64>(rate)?)
        }
        _ => Err(Error::other(report)),
    }
}
