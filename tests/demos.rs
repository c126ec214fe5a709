//! The command lines of the demos, used as a student uses them. What each demo shows is checked by
//! the demo itself, when it is run in release.

#![cfg(target_os = "linux")]

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use testkit::{green_only, watchdog};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Every example that is built on the demos' shared code, so that none can be forgotten.
static DEMOS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let files = fs::read_dir(Path::new(ROOT).join("examples")).unwrap();
    let names: Vec<String> = files
        .map(|entry| entry.unwrap().path())
        .filter(|path| fs::read_to_string(path).is_ok_and(|text| text.contains("mod support;")))
        .map(|path| path.file_stem().unwrap().to_str().unwrap().into())
        .collect();
    assert!(names.len() >= 12, "only {names:?}");
    names
});

/// Whether `binary` is newer than every source that cargo has listed beside it.
fn is_fresh(binary: &Path) -> bool {
    let changed = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
    let list = fs::read_to_string(binary.with_extension("d")).unwrap_or_default();
    let Some((_, sources)) = list.split_once(": ") else { return false };
    sources.split_whitespace().all(|source| changed(Path::new(source)) <= changed(binary))
}

/// A run of all the tests builds the examples, but a run of this file alone does not.
static BINARIES: LazyLock<PathBuf> = LazyLock::new(|| {
    let own = std::env::current_exe().unwrap();
    let binaries = own.parent().unwrap().with_file_name("examples");
    let mut names = DEMOS.iter().map(String::as_str).chain(["tracing"]);
    if !names.all(|name| is_fresh(&binaries.join(name))) {
        let profile = if cfg!(debug_assertions) { "dev" } else { "release" };
        // With this package's variables set, the build scripts of others would run again.
        let is_ours =
            |name: &str| ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|p| name.starts_with(p));
        let built = Command::new(env!("CARGO"))
            .args(["build", "--offline", "--quiet", "--examples", "--profile", profile])
            .env_clear()
            .envs(std::env::vars().filter(|(name, _)| !is_ours(name)))
            .current_dir(ROOT)
            .status();
        assert!(built.unwrap().success());
    }
    binaries
});

fn demo(name: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARIES.join(name));
    command.args(arguments);
    command
}

/// Checks the exit status, and returns stdout and stderr.
#[track_caller]
fn run(command: &mut Command, status: i32) -> (String, String) {
    let output = watchdog(|| command.output().unwrap());
    let [stdout, stderr] = [output.stdout, output.stderr].map(|b| String::from_utf8(b).unwrap());
    assert_eq!(output.status.code(), Some(status), "{command:?}\n{stdout}\n{stderr}");
    (stdout, stderr)
}

/// Each flag that `--help` lists, with the least and the most that it accepts.
fn flags(name: &str) -> Vec<(String, i64, i64)> {
    let parse = |line: &str| {
        let range: Vec<&str> = line.rsplit_once(", from ")?.1.split(' ').collect();
        let flag = line.split_whitespace().next()?;
        Some((flag.into(), range[0].parse().ok()?, range[2].parse().ok()?))
    };
    run(&mut demo(name, &["--help"]), 0).0.lines().filter_map(parse).collect()
}

#[test]
fn help_gives_the_usage_and_runs_nothing() {
    for name in &*DEMOS {
        for spelling in ["--help", "-h"] {
            let (stdout, stderr) = run(&mut demo(name, &[spelling]), 0);
            assert!(stdout.starts_with(&format!("usage: {name} ")), "{stdout}");
            assert!(stdout.ends_with("print this\n") && stderr.is_empty(), "{stdout}{stderr}");
        }
    }
}

#[test]
fn a_bad_value_is_refused_with_the_flag_and_its_range() {
    for name in &*DEMOS {
        let flags = flags(name);
        assert!(flags.len() >= 2, "{name} lists {flags:?}");
        for (flag, least, most) in flags {
            let (below, above) = ((least - 1).to_string(), format!("{flag}={}", most + 1));
            for arguments in [&[&*flag, &below][..], &[&above], &[&flag, "many"], &[&flag]] {
                let (stdout, stderr) = run(&mut demo(name, arguments), 2);
                let complaint = stderr.lines().next().unwrap();
                assert!(complaint.starts_with(&format!("{name}: {flag} ")), "{complaint}");
                assert!(complaint.ends_with(&format!("from {least} to {most}")), "{complaint}");
                assert_eq!(stdout, "");
            }
        }
    }
}

#[test]
fn an_unknown_flag_is_refused() {
    for name in &*DEMOS {
        let (_, stderr) = run(&mut demo(name, &["--colour", "1"]), 2);
        assert!(stderr.contains("\"--colour\" is not one of its flags"), "{stderr}");
    }
}

#[test]
fn a_bad_variable_is_named_without_a_panic() {
    for name in &*DEMOS {
        let (stdout, stderr) = run(demo(name, &[]).env("FESCUE_WORKERS", "none"), 1);
        assert!(stdout.is_empty() && stderr.contains("FESCUE_WORKERS"), "{stdout}{stderr}");
    }
}

#[test]
fn a_closed_pipe_ends_a_demo_in_silence() {
    for name in &*DEMOS {
        let (reader, writer) = std::io::pipe().unwrap();
        // A child that another test is starting could hold the reader for a moment. This waits
        // until it has gone.
        drop(reader);
        let mut command = demo(name, &[]);
        watchdog(|| while std::io::Write::write(&mut &writer, b"x").is_ok() {});
        assert_eq!(run(command.stdout(Stdio::from(writer)), 141).1, "");
    }
}

#[test]
fn on_os_threads_a_demo_of_the_scheduler_says_what_it_needs() {
    for name in DEMOS.iter().filter(|name| !["tour", "counters"].contains(&name.as_str())) {
        let (stdout, stderr) = run(demo(name, &[]).env("FESCUE_BACKEND", "os"), 1);
        assert!(stderr.contains("needs green threads") && !stdout.contains('✓'), "{stderr}");
    }
}

#[test]
fn flags_take_effect_and_a_pipe_gets_no_colour() {
    let mut command = demo("counters", &["--threads", "3", "--operations=1000"]);
    let (stdout, _) = run(command.env_remove("NO_COLOR").env("TERM", "xterm"), 0);
    assert!(stdout.contains("insert 600 keys") && !stdout.contains('\x1b'), "{stdout}");
}

#[test]
fn the_tour_and_the_manual_know_every_demo() {
    let read = |path| fs::read_to_string(Path::new(ROOT).join(path)).unwrap();
    let (tour, manual) = (read("examples/tour.rs"), read("docs/demos.md"));
    for name in &*DEMOS {
        assert!(name == "tour" || tour.contains(&format!("[\"{name}\",")), "{name}");
        let row = manual.lines().find(|row| row.starts_with(&format!("| `{name}` |"))).unwrap();
        for (flag, ..) in flags(name) {
            assert!(row.contains(&format!("`{flag}`")), "{name} {flag}");
        }
    }
}

#[test]
fn the_tracing_example_prints_its_spans_and_the_schedulers_events() {
    let (stdout, _) = run(&mut demo("tracing", &[]), 0);
    let count = |parts: [&str; 2]| {
        stdout.lines().filter(|line| parts.iter().all(|part| line.contains(part))).count()
    };
    for (span, name) in [("INFO job{number=1}: ", "first"), ("INFO job{number=2}: ", "second")] {
        assert_eq!([count([span, "begins"]), count([span, "ends"])], [1, 1], "{stdout}");
        let spawns = count(["TRACE fescue::scheduler: spawn", name]);
        assert_eq!(spawns, usize::from(green_only()), "{stdout}");
    }
}
