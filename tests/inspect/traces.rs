//! Recordings, trace files, and events for `tracing`.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use fescue::inspect::{self, EventKind};
use fescue::thread::{self, Builder};
use serde_json::Value;
use testkit::{Child, green_only, isolated, on_runtime, on_workers, runtime};

const AWKWARD_NAME: &str = "a \"quoted\" \\ </script> \u{1b}[31m\n名";

#[test]
fn a_recording_has_a_threads_life_in_order() {
    if !green_only() {
        return;
    }
    isolated(|| {
        on_runtime(runtime(1).preemption(false).max_spares(0), || {
            let (id, recording) = inspect::record(|| {
                let life = || (thread::yield_now(), thread::park());
                let child = Builder::new().name(AWKWARD_NAME.into()).spawn(life).unwrap();
                thread::yield_now();
                thread::yield_now();
                child.thread().unpark();
                (child.thread().id(), child.join()).0
            });
            let by = Some(thread::current().id());
            let life: Vec<_> =
                recording.events().iter().filter(|e| e.thread == id).map(|e| e.kind).collect();
            use EventKind::*;
            assert_eq!(
                life,
                [
                    Spawn { by },
                    Run,
                    Yield,
                    Run,
                    Park { reason: "thread::park" },
                    Unpark { by },
                    Run,
                    Exit
                ]
            );
            assert_eq!((recording.name_of(id), recording.dropped()), (Some(AWKWARD_NAME), 0));
            assert_eq!(recording.turns().iter().filter(|turn| turn.thread == id).count(), 3);
            let drawing = recording.timeline(40);
            assert_eq!(drawing.lines().count(), 3, "{drawing}");
            assert!(
                drawing.contains("quoted")
                    && drawing.contains(['█', '▒'])
                    && !drawing.contains('\x1b')
            );
        });
    });
}

/// Keeps every kind of event coming.
fn mixed_work() {
    let (arrived, lock) = (&AtomicUsize::new(0), &fescue::sync::Mutex::new(0));
    thread::scope(|s| {
        for _ in 0..8 {
            let work = || {
                arrived.fetch_add(1, SeqCst);
                while arrived.load(SeqCst) < 8 {
                    std::hint::spin_loop();
                }
                for _ in 0..50 {
                    *lock.lock().unwrap() += 1;
                    thread::yield_now();
                    thread::sleep(Duration::from_micros(50));
                }
            };
            Builder::new().name(AWKWARD_NAME.into()).spawn_scoped(s, work).unwrap();
        }
    });
}

#[test]
fn the_trace_file_is_json_in_which_no_worker_or_thread_is_in_two_places() {
    if !green_only() {
        return;
    }
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"))
        .join(format!("trace-{}.json", std::process::id()));
    Child::new("trace").env("FESCUE_TRACE", &path).run(
        || on_workers(2, mixed_work),
        |ending| {
            ending.assert_passed();
            let events: Vec<Value> = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
            std::fs::remove_file(&path).unwrap();
            let turns: Vec<&Value> = events.iter().filter(|event| event["ph"] == "X").collect();
            let nanos = |time: &Value| (time.as_f64().unwrap() * 1000.0).round() as u64;
            for key in ["/tid", "/args/thread"] {
                let mut spans = HashMap::<u64, Vec<(u64, u64)>>::new();
                for turn in &turns {
                    let span = (nanos(&turn["ts"]), nanos(&turn["ts"]) + nanos(&turn["dur"]));
                    spans.entry(turn.pointer(key).unwrap().as_u64().unwrap()).or_default().push(span);
                }
                for spans in spans.values_mut() {
                    spans.sort();
                    assert!(spans.windows(2).all(|pair| pair[0].1 <= pair[1].0), "{key} overlaps");
                }
            }
            assert!(turns.iter().filter(|turn| turn["name"] == AWKWARD_NAME).count() >= 8 * 50);
            assert!(turns.iter().any(|turn| turn["args"]["ended by"] == "preempt"));
            assert!(turns.iter().any(|turn| turn["args"]["reason"] == "sleep"));
            for turn in &turns {
                let title = format!("worker {}", turn["tid"].as_u64().unwrap() - 1);
                assert!(events.iter().any(|event| event["tid"] == turn["tid"] && event["args"]["name"] == *title));
            }
        },
    );
}

#[test]
fn an_unwritable_trace_file_is_an_error_at_start_up() {
    Child::new("nowhere").env("FESCUE_TRACE", "/no/such/folder/trace.json").passes(|| {
        let error = Builder::new().spawn(|| ()).unwrap_err().to_string();
        assert!(error.contains("FESCUE_TRACE") && error.contains("/no/such/folder"), "{error}");
    });
}

/// A [`Relay`] panics at the events of a thread with this name.
const FATAL_NAME: &str = "fatal";

/// Sends on each event's fields, after it has got `gate`.
struct Relay(mpsc::Sender<String>, &'static Mutex<()>);

impl tracing::Subscriber for Relay {
    fn enabled(&self, metadata: &tracing::Metadata) -> bool {
        metadata.target() == "fescue::scheduler"
    }
    fn event(&self, event: &tracing::Event) {
        let (_passed, mut line) = (self.1.lock(), String::new());
        event.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            line += &format!("{field}={value:?} ")
        });
        assert!(!line.contains(FATAL_NAME));
        let _ = self.0.send(line);
    }
    fn new_span(&self, _: &tracing::span::Attributes) -> tracing::Id {
        tracing::Id::from_u64(1)
    }
    fn record(&self, _: &tracing::Id, _: &tracing::span::Record) {}
    fn record_follows_from(&self, _: &tracing::Id, _: &tracing::Id) {}
    fn enter(&self, _: &tracing::Id) {}
    fn exit(&self, _: &tracing::Id) {}
}

#[test]
fn a_subscriber_gets_the_events_and_a_slow_one_loses_some_but_stalls_nobody() {
    if !green_only() {
        return;
    }
    isolated(|| {
        static GATE: Mutex<()> = Mutex::new(());
        let (relay, lines) = mpsc::channel();
        tracing::subscriber::set_global_default(Relay(relay, &GATE)).unwrap();
        let runtime = runtime(1).build().unwrap();
        runtime.run(mixed_work);
        assert!(
            lines
                .iter()
                .any(|line| line.contains("message=park") && line.contains("reason=\"sleep\""))
        );
        let stalled = GATE.lock();
        let yield_a_lot = || (0..150_000).for_each(|_| thread::yield_now());
        runtime.run(|| thread::scope(|s| (s.spawn(yield_a_lot), yield_a_lot()).1));
        drop(stalled);
        assert!(lines.iter().any(|line| line.contains("dropped=")));
    });
}

#[test]
fn a_subscriber_that_panics_stops_nothing() {
    if !green_only() {
        return;
    }
    isolated(|| {
        static GATE: Mutex<()> = Mutex::new(());
        let (relay, lines) = mpsc::channel();
        tracing::subscriber::set_global_default(Relay(relay, &GATE)).unwrap();
        let runtime = runtime(1).build().unwrap();
        runtime
            .run(|| Builder::new().name(FATAL_NAME.into()).spawn(|| ()).unwrap().join().unwrap());
        runtime.run(mixed_work);
        assert!(lines.iter().any(|line| line.contains("reason=\"sleep\"")));
    });
}

fn empty_folder(name: &str) -> std::path::PathBuf {
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"))
        .join(format!("{name}-{}", std::process::id()));
    let _ = std::fs::remove_dir_all(&folder);
    std::fs::create_dir(&folder).unwrap();
    folder
}

/// Runs `body` in an empty folder with `FESCUE_TRACE` set, and gives `check` its stderr and the traces there.
fn traced_as(value: &str, body: impl FnOnce(), check: impl FnOnce(&str, Vec<Vec<Value>>)) {
    let folder = std::cell::OnceCell::new();
    let name = std::thread::current().name().unwrap().replace(':', "");
    let child = Child::new(value).env("FESCUE_TRACE", value).env("FESCUE_TRACE_MIB", "1");
    child.with(|command| _ = command.current_dir(folder.get_or_init(|| empty_folder(&name)))).run(
        body,
        |ending| {
            ending.assert_passed();
            let read = |entry: std::fs::DirEntry| {
                let bytes = std::fs::read(entry.path()).unwrap();
                assert!(bytes.len() <= 1 << 20);
                serde_json::from_slice(&bytes).unwrap()
            };
            let traces =
                std::fs::read_dir(folder.get().unwrap()).unwrap().flatten().map(read).collect();
            std::fs::remove_dir_all(folder.get().unwrap()).unwrap();
            check(&ending.stderr, traces);
        },
    );
}

#[test]
fn a_blank_value_is_unset_and_a_switch_gets_a_message_but_no_file() {
    for value in [" ", "\r", "0", "off", "True"] {
        traced_as(
            value,
            || on_workers(1, || ()),
            |stderr, traces| {
                assert_eq!(
                    (traces.len(), stderr.contains("takes a path")),
                    (0, !value.trim().is_empty())
                );
            },
        );
    }
}

#[test]
fn a_child_process_writes_a_trace_of_its_own() {
    let name = std::thread::current().name().unwrap().to_owned();
    let run_as = |role: &str| {
        on_workers(1, || Builder::new().name(role.into()).spawn(|| ()).unwrap().join().unwrap())
    };
    let body = || {
        if std::env::var_os("IS_THE_CHILD").is_some() {
            return run_as("child");
        }
        run_as("parent");
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        assert!(
            child.args([&name, "--exact"]).env("IS_THE_CHILD", "1").status().unwrap().success()
        );
    };
    if green_only() {
        traced_as("trace.json", body, |_, traces| {
            let count = |role: &str| {
                traces
                    .iter()
                    .filter(|trace| trace.iter().any(|event| event["name"] == role))
                    .count()
            };
            assert_eq!((traces.len(), count("parent"), count("child")), (2, 1, 1));
        });
    }
}

#[test]
fn a_trace_ends_at_its_limit_and_says_so() {
    let yield_a_lot = || (0..10_000).for_each(|_| thread::yield_now());
    // The end of a recording empties the buffers, so that few events are dropped.
    let round =
        |_| drop(inspect::record(|| thread::scope(|s| (s.spawn(yield_a_lot), yield_a_lot()).1)));
    if green_only() {
        traced_as(
            "trace.json",
            || on_workers(1, || (0..3).for_each(round)),
            |stderr, traces| {
                assert!(stderr.contains("raise FESCUE_TRACE_MIB"), "{stderr}");
                assert_eq!(traces[0].last().unwrap()["name"], "the trace is cut short here");
            },
        );
    }
}
