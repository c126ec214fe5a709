//! tracing-subscriber, by itself and inside `fescue::wrap_subscriber`.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tracing::subscriber::set_global_default;
use tracing::{Subscriber, debug, info, info_span, span};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{EnvFilter, Layer, fmt, registry};

use super::{Check, Row};
use crate::crowd::{self, THREADS, name_of};
use crate::table::grouped;
use crate::transcript::Transcript;

pub const PLAIN: Row = Row {
    name: "tracing-subscriber",
    crates: &["tracing-subscriber"],
    check: Check::Adopted(check_plain),
    limit: Some(
        "It panics beyond 4,096 live threads that have used spans. The next row lifts that.",
    ),
};

pub const WRAPPED: Row = Row {
    name: "tracing-subscriber-wrapped",
    crates: &["tracing-subscriber"],
    check: Check::Adopted(check_wrapped),
    limit: Some("Up to 2,048 threads make or close a span at once, and others wait for them."),
};

const WRAPPED_THREADS: usize = 100_000;

/// The only thread inside whose span the filter lets debugging through.
const CHOSEN: usize = 77;

static CLOSED_SPANS: AtomicUsize = AtomicUsize::new(0);

struct CountClosed;

impl<S: Subscriber> Layer<S> for CountClosed {
    fn on_close(&self, _: span::Id, _: Context<'_, S>) {
        CLOSED_SPANS.fetch_add(1, Relaxed);
    }
}

fn check_plain() -> String {
    set_global_default(subscriber()).unwrap();
    log_from(THREADS);
    "`fmt`, `EnvFilter` and a layer, with all threads inside spans at once. Each event has its \
     own thread's name and span"
        .to_owned()
}

fn check_wrapped() -> String {
    set_global_default(fescue::wrap_subscriber(subscriber())).unwrap();
    log_from(WRAPPED_THREADS);
    format!("The same inside `fescue::wrap_subscriber`, from {} threads", grouped(WRAPPED_THREADS))
}

fn subscriber() -> impl Subscriber + Send + Sync {
    let filter = EnvFilter::new(format!("info,[request{{number={CHOSEN}}}]=debug"));
    let format = fmt::layer().without_time().with_target(false).with_thread_names(true);
    registry().with(filter).with(format.with_writer(|| Transcript)).with(CountClosed)
}

fn log_from(threads: usize) {
    let all_in_spans = Barrier::new(threads);
    crowd::run_with(threads, |number| {
        let _span = info_span!("request", number).entered();
        all_in_spans.wait();
        info!("served");
        debug!("served");
    });
    let line = |level: &str, number: usize| {
        format!("{level} {} request{{number={number}}}: served", name_of(number))
    };
    let from_all = (0..threads).map(|number| line("INFO", number));
    Transcript::assert_lines(from_all.chain([line("DEBUG", CHOSEN)]));
    assert_eq!(CLOSED_SPANS.load(Relaxed), threads);
}
