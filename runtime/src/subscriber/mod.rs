//! A wrapper with which tracing-subscriber serves any number of threads.

#[cfg(green)]
mod slab_ids;

use std::any::TypeId;

use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Dispatch, Event, Metadata, Subscriber};
use tracing_core::span::Current;

#[cfg(green)]
use self::slab_ids::with_id;

#[cfg(not(green))]
fn with_id<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// Lets any number of threads use spans with a subscriber from tracing-subscriber.
///
/// By itself that crate panics once 4,096 live threads have each made or closed a span. Wrap the
/// finished subscriber, with all its layers and filters. They still run on the thread that calls them.
///
/// Up to 2,048 threads can be in the middle of making or closing a span, and others wait for them. So
/// if a layer takes a lock there, do not make a span while you hold that lock. On a target without green
/// threads the wrapper does nothing.
///
/// ```
/// # if !fescue::backend().unwrap().is_green() { return }
/// let subscriber = tracing_subscriber::fmt().finish();
/// tracing::subscriber::set_global_default(fescue::wrap_subscriber(subscriber)).unwrap();
///
/// let all_here = std::sync::Barrier::new(5000);
/// fescue::thread::scope(|s| {
///     for _ in 0..5000 {
///         s.spawn(|| tracing::info_span!("request").in_scope(|| all_here.wait()));
///     }
/// });
/// ```
pub fn wrap_subscriber<S: Subscriber + Send + Sync>(
    subscriber: S,
) -> impl Subscriber + Send + Sync {
    #[cfg(green)]
    slab_ids::prepare();
    Wrapper(subscriber)
}

struct Wrapper<S>(S);

impl<S: Subscriber> Subscriber for Wrapper<S> {
    fn new_span(&self, span: &Attributes<'_>) -> Id {
        with_id(|| self.0.new_span(span))
    }

    fn try_close(&self, span: Id) -> bool {
        with_id(|| self.0.try_close(span))
    }

    fn on_register_dispatch(&self, dispatch: &Dispatch) {
        self.0.on_register_dispatch(dispatch);
    }

    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        self.0.register_callsite(metadata)
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        self.0.max_level_hint()
    }

    fn record(&self, span: &Id, values: &Record<'_>) {
        self.0.record(span, values);
    }

    fn record_follows_from(&self, span: &Id, follows: &Id) {
        self.0.record_follows_from(span, follows);
    }

    fn event_enabled(&self, event: &Event<'_>) -> bool {
        self.0.event_enabled(event)
    }

    fn event(&self, event: &Event<'_>) {
        self.0.event(event);
    }

    fn enter(&self, span: &Id) {
        self.0.enter(span);
    }

    fn exit(&self, span: &Id) {
        self.0.exit(span);
    }

    fn clone_span(&self, span: &Id) -> Id {
        self.0.clone_span(span)
    }

    fn current_span(&self) -> Current {
        self.0.current_span()
    }

    unsafe fn downcast_raw(&self, wanted: TypeId) -> Option<*const ()> {
        // SAFETY: the inner subscriber keeps the same contract, and lives as long as we do.
        unsafe { self.0.downcast_raw(wanted) }
    }
}
