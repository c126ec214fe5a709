//! Runs well-known crates on green threads, each in a process of its own, and prints a table.
//!
//! `crates [ROW]...` prints the given rows, or all. It starts itself as `crates --inside ROW`.

mod crowd;
mod http;
mod loopback;
mod rows;
mod table;
mod transcript;
mod watchdog;

use std::process::{Command, ExitCode};
use std::{env, panic, process};

use rows::{Check, Outcome, ROWS, Row};

const INSIDE: &str = "--inside";

fn main() -> ExitCode {
    let names: Vec<String> = env::args().skip(1).collect();
    if let [flag, name] = &names[..]
        && flag == INSIDE
    {
        run_here(find(name));
        return ExitCode::SUCCESS;
    }
    let rows: Vec<&Row> = if names.is_empty() {
        ROWS.iter().collect()
    } else {
        names.iter().map(|name| find(name)).collect()
    };
    let mut status = ExitCode::SUCCESS;
    println!("{}", table::HEAD);
    for row in rows {
        match run_apart(row) {
            Ok(outcome) => println!("{}", table::line(row, &outcome)),
            Err(reason) => {
                eprintln!("the row {} failed: {reason}", row.name);
                status = ExitCode::FAILURE;
            }
        }
    }
    status
}

fn find(name: &str) -> &'static Row {
    ROWS.iter().find(|row| row.name == name).unwrap_or_else(|| {
        let names: Vec<&str> = ROWS.iter().map(|row| row.name).collect();
        eprintln!("there is no row {name}; choose from {}", names.join(", "));
        process::exit(2)
    })
}

fn run_apart(row: &Row) -> Result<Outcome, String> {
    match row.check {
        Check::Adopted(_) => {
            let mut command = Command::new(env::current_exe().unwrap());
            command.args([INSIDE, row.name]);
            watchdog::run(command, Ok)
        }
        Check::OwnProgram(run) => run(),
    }
}

fn run_here(row: &Row) {
    let Check::Adopted(check) = row.check else { panic!("{} has its own program", row.name) };
    // A crate may swallow the panic of one of its threads, and the others would wait for that one.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(1);
    }));
    fescue::adopt_std_threads().unwrap();
    let backend = fescue::backend().unwrap();
    assert!(backend.is_green(), "the table needs green threads, but this runs on {backend}");
    println!("{}", check());
}
