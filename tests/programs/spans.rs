//! tracing-subscriber from more threads than it allows by itself.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, RwLock};

use fescue::thread::{self, Builder};
use testkit::{green_only, isolated, on_workers};
use tracing::{Subscriber, debug, debug_span, info_span, span};
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, Layer, Registry, fmt, registry};

use crate::log;
use crate::spinning::{on_threads, sleep_until};

fn crowd() -> usize {
    if green_only() { 6000 } else { 100 }
}

#[test]
fn filters_and_layers_see_each_thread_as_itself() {
    isolated(|| {
        let layer = fmt::layer()
            .without_time()
            .with_ansi(false)
            .with_thread_names(true)
            .with_writer(|| log::Collector);
        // It lets debugging through only inside one span, which it knows from the calling thread's state.
        let filter = EnvFilter::new("info,[connection{number=77}]=debug");
        let layer = layer.with_span_events(FmtSpan::CLOSE).with_filter(filter);
        let subscriber = fescue::wrap_subscriber(registry().with(layer));
        tracing::subscriber::set_global_default(subscriber).unwrap();
        assert!(tracing::dispatcher::get_default(|dispatch| dispatch.is::<Registry>()));
        let all_here = Barrier::new(crowd());
        let connection = |number: usize| info_span!("connection", number);
        // While one thread registers a call site, tracing lets others pass that the filter cannot match yet.
        drop(connection(usize::MAX));
        let serve = |number: usize| {
            let _outer = connection(number).entered();
            all_here.wait();
            debug_span!("request").in_scope(|| debug!("served"));
            all_here.wait();
        };
        on_workers(2, || {
            thread::scope(|s| {
                for number in 0..crowd() {
                    Builder::new()
                        .name(format!("peer-{number}"))
                        .spawn_scoped(s, move || serve(number))
                        .unwrap();
                }
            });
        });
        let inside = log::lines_with("request");
        assert!(
            inside.len() == 2
                && inside
                    .iter()
                    .all(|line| line.contains("peer-77 connection{number=77}:request:")),
            "{inside:?}"
        );
        assert_eq!(log::lines_with("close").len(), crowd() + 2);
    });
}

#[test]
fn threads_take_turns_when_a_layer_holds_up_many_and_its_panics_lose_nothing() {
    static GATE: RwLock<()> = RwLock::new(());
    static ARRIVED: AtomicUsize = AtomicUsize::new(0);
    struct Slow;
    impl<S: Subscriber> Layer<S> for Slow {
        fn on_new_span(&self, _: &span::Attributes<'_>, _: &span::Id, _: Context<'_, S>) {
            drop(GATE.read());
            std::panic::resume_unwind(Box::new("the layer's"));
        }
    }
    isolated(|| {
        tracing::subscriber::set_global_default(fescue::wrap_subscriber(registry().with(Slow)))
            .unwrap();
        let make_span = |_| {
            ARRIVED.fetch_add(1, SeqCst);
            assert!(
                std::panic::catch_unwind(|| info_span!("request")).unwrap_err().downcast_ref()
                    == Some(&"the layer's")
            );
        };
        on_workers(2, || {
            thread::scope(|s| {
                let _closed = GATE.write();
                s.spawn(|| on_threads(crowd(), make_span));
                sleep_until(|| ARRIVED.load(SeqCst) == crowd());
            });
        });
    });
}
