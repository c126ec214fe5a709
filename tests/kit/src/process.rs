//! Runs a test in a process of its own, for those that crash, or that measure or change the process.

use std::env;
use std::ffi::OsStr;
use std::process::{Command, ExitStatus};

use crate::{time_limit, watchdog, watchdog_for};

/// Holds the case that a child is to run.
const CASE_VARIABLE: &str = "TESTKIT_CASE";

/// What a child prints once its body has returned, so that one that ran no test cannot pass.
const FINISHED: &str = "testkit: the body has returned";

/// Names the emulator, if the tests run under one that has no kernel of its own.
const EMULATOR_VARIABLE: &str = "TESTKIT_EMULATOR";

/// The command for a program that has been built for the tests' own processor.
pub fn built_program(path: impl AsRef<OsStr>) -> Command {
    let Some(emulator) = env::var_os(EMULATOR_VARIABLE) else { return Command::new(path) };
    let mut command = Command::new(emulator);
    command.arg(path);
    command
}

/// The calling test, started again in a new process. Only one call in it runs its body there.
pub struct Child {
    command: Command,
    case: String,
    has_watchdog_thread: bool,
    returns_from_main: bool,
}

/// How a [`Child`] ended.
#[derive(Debug)]
pub struct Ending {
    /// Its exit code or signal.
    pub status: ExitStatus,
    /// All that it printed, with the test harness's own lines.
    pub stdout: String,
    /// All that it printed on stderr.
    pub stderr: String,
}

impl Child {
    /// `case` tells the children of one test apart.
    pub fn new(case: impl ToString) -> Child {
        let test: String = std::thread::current().name().expect("a test's own thread").into();
        // A child may have no `/proc` to ask, but then it starts nothing either.
        let mut command = built_program(env::current_exe().unwrap_or_default());
        command.args([&test, "--exact", "--nocapture", "--test-threads=1"]);
        command.env(CASE_VARIABLE, case.to_string()).env("RUST_BACKTRACE", "0");
        Child {
            command,
            case: case.to_string(),
            has_watchdog_thread: true,
            returns_from_main: false,
        }
    }

    /// Sets an environment variable in the child.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Child {
        self.command.env(name, value);
        self
    }

    /// Has the kernel be the child's watchdog, so that the test's own are its only live threads.
    pub fn with_no_other_thread(self) -> Child {
        Child { has_watchdog_thread: false, ..self }
    }

    /// Changes how the child is started. `change` runs only in the parent.
    pub fn with(mut self, change: impl FnOnce(&mut Command)) -> Child {
        if env::var_os(CASE_VARIABLE).is_none() {
            change(&mut self.command);
        }
        self
    }

    /// Has the child go on after its body, through the end of the test and of `main`.
    pub fn returning_from_main(self) -> Child {
        Child { returns_from_main: true, ..self }
    }

    /// Runs `body` in the child, and `check` here on how that ended.
    pub fn run(mut self, body: impl FnOnce(), check: impl FnOnce(Ending)) {
        match env::var(CASE_VARIABLE) {
            Ok(case) if case == self.case => {
                // A watchdog thread would not cover what comes after the body.
                if self.has_watchdog_thread && !self.returns_from_main {
                    watchdog(body);
                } else {
                    kill_at_time_limit();
                    body();
                }
                println!("\n{FINISHED}");
                if !self.returns_from_main {
                    std::process::exit(0);
                }
            }
            Ok(_) => {}
            Err(_) => {
                // The child runs out of time first, so that its hang fails only this test.
                let output = watchdog_for(2 * time_limit(), || self.command.output().unwrap());
                let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into();
                check(Ending {
                    status: output.status,
                    stdout: text(&output.stdout),
                    stderr: text(&output.stderr),
                });
            }
        }
    }

    /// Runs `body` in the child, and fails unless it returns.
    pub fn passes(self, body: impl FnOnce()) {
        self.run(body, |ending| ending.assert_passed());
    }
}

fn kill_at_time_limit() {
    // SAFETY: all zeros is valid for these structs, and each pointer is to one of them.
    unsafe {
        let (mut event, mut time): (libc::sigevent, libc::itimerspec) = std::mem::zeroed();
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, libc::SIGKILL);
        time.it_value.tv_sec = time_limit().as_secs() as libc::time_t;
        let mut timer = std::ptr::null_mut();
        assert_eq!(libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer), 0);
        assert_eq!(libc::timer_settime(timer, 0, &time, std::ptr::null_mut()), 0);
    }
}

impl Ending {
    /// Fails unless the child's body returned.
    #[track_caller]
    pub fn assert_passed(&self) {
        let Ending { status, stdout, stderr } = self;
        assert!(status.success() && stdout.contains(FINISHED), "{status}\n{stdout}\n{stderr}");
    }
}

/// Runs `body` in a process of its own, and fails unless it returns.
pub fn isolated(body: impl FnOnce()) {
    Child::new("only").passes(body);
}

/// A figure from `/proc/self/status`, such as `VmRSS`.
pub fn status_kib(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// How many OS threads the process has.
pub fn os_threads() -> u64 {
    status_kib("Threads:")
}
