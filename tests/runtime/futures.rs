//! Awaiting a thread, and `block_on`.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::task::{Context, Wake, Waker};

use fescue::{block_on, thread};
use testkit::{green_only, on_each_runtime, on_lone_worker, watchdog};

#[derive(Default)]
struct Counter(AtomicUsize);

impl Wake for Counter {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

fn is_pending(handle: &mut thread::JoinHandle<()>, counter: &Arc<Counter>) -> bool {
    Pin::new(handle).poll(&mut Context::from_waker(&Waker::from(counter.clone()))).is_pending()
}

#[test]
fn block_on_parks_only_its_caller_and_a_panic_is_the_output() {
    on_lone_worker(|| {
        let inner = || block_on(async { thread::spawn(|| 1).await.unwrap() });
        assert_eq!(thread::scope(|s| block_on(s.spawn(inner))).unwrap(), 1);
        assert!(block_on(thread::spawn(|| thread::exit())).unwrap_err().is::<thread::Exit>());
    });
}

#[test]
fn only_the_last_waker_is_called_and_none_is_kept() {
    on_each_runtime(|| {
        let (first, last) = (Arc::default(), Arc::default());
        let [mut joined, mut dropped] = [(); 2].map(|()| thread::spawn(thread::park));
        assert!(
            is_pending(&mut joined, &first)
                && is_pending(&mut joined, &last)
                && is_pending(&mut dropped, &first)
        );
        let detached = dropped.thread().clone();
        drop(dropped);
        [joined.thread(), &detached].into_iter().for_each(thread::Thread::unpark);
        joined.join().unwrap();
        assert_eq!([first, last].map(|one| Arc::into_inner(one).unwrap().0.into_inner()), [0, 1]);
    });
}

#[test]
fn tokio_awaits_more_blocked_threads_than_its_own_pool_allows() {
    watchdog(|| {
        let count = if green_only() { 5000 } else { 600 };
        let all_here = Arc::new(Barrier::new(count));
        let request = |all_here: Arc<Barrier>| async {
            thread::spawn(move || (all_here.wait(), thread::is_green()).1).await.unwrap()
        };
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            let tasks =
                tokio::task::JoinSet::from_iter((0..count).map(|_| request(all_here.clone())));
            assert_eq!(tasks.join_all().await, vec![green_only(); count]);
        });
    });
}
