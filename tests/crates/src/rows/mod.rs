//! The rows of the table, a file for each.

mod ctrlc;
mod env_logger;
mod postgres;
mod rayon;
mod redis;
mod reqwest;
mod rouille;
mod rusqlite;
mod rustls;
mod signal_hook;
mod threadpool;
mod tiny_http;
mod tiny_http_only_linked;
mod tokio;
mod tracing_subscriber;
mod tungstenite;
mod ureq;

pub const ROWS: &[Row] = &[
    tiny_http::ROW,
    tiny_http_only_linked::ROW,
    rouille::ROW,
    threadpool::ROW,
    rayon::ROW,
    tokio::ROW,
    ureq::ROW,
    reqwest::ROW,
    tungstenite::ROW,
    rustls::ROW,
    redis::ROW,
    postgres::ROW,
    rusqlite::ROW,
    tracing_subscriber::PLAIN,
    tracing_subscriber::WRAPPED,
    env_logger::ROW,
    signal_hook::ROW,
    ctrlc::ROW,
];

pub struct Row {
    /// What selects it on the command line.
    pub name: &'static str,
    /// As Cargo.lock names them.
    pub crates: &'static [&'static str],
    pub check: Check,
    pub limit: Option<&'static str>,
}

#[derive(Clone, Copy)]
pub enum Check {
    /// Runs in a new process that has adopted std's threads. It panics, or says what it ran.
    Adopted(fn() -> String),
    /// Starts a program of its own under the watchdog.
    OwnProgram(fn() -> Result<Outcome, String>),
}

pub struct Outcome {
    pub description: String,
    /// The most that the process had at once.
    pub os_threads: usize,
}
