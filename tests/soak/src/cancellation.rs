//! A cancel or a deadline that races with a transfer ends it, and nothing is lost.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fescue::sync::{Semaphore, channel};
use fescue::thread;

use crate::Scenario;
use crate::rng::Rng;
use crate::spawning::builder;

/// Repeats each of `sides` until it fails, on a thread that is stopped in some way. Returns their totals.
fn until_stopped(rng: &mut Rng, sides: [&(dyn Fn() -> Option<usize> + Sync); 2]) -> [usize; 2] {
    let (totals, way, time): ([AtomicUsize; 2], usize, _) =
        (Default::default(), rng.below(4), rng.moment());
    let mut inner = rng.split();
    let run_both = || {
        thread::scope(|scope| {
            let threads = [0, 1].map(|index| {
                let (side, total, is_blocking) = (sides[index], &totals[index], inner.one_in(8));
                let repeat = move || total.store(std::iter::from_fn(side).sum(), SeqCst);
                let main = move || if is_blocking { thread::blocking(repeat) } else { repeat() };
                builder(&mut inner).spawn_scoped(scope, main).unwrap()
            });
            thread::sleep(time);
            match way {
                0 => threads.iter().for_each(|one| one.thread().cancel()),
                1 => scope.cancel(),
                _ => {}
            }
        });
    };
    thread::scope(|scope| {
        let timeout = if way == 2 { time } else { std::time::Duration::MAX };
        let owner = scope.spawn(move || thread::with_timeout(timeout, run_both));
        rng.perturb();
        if way == 3 {
            owner.thread().cancel();
        }
    });
    totals.map(AtomicUsize::into_inner)
}

/// A sender that never has to wait would go on for ever.
fn unless_stopped<T>(send: impl FnOnce() -> Option<T>) -> Option<T> {
    thread::checkpoint().ok().and_then(|()| send())
}

fn bytes(rng: &mut Rng) {
    let ((near, far), chunk) = (UnixStream::pair().unwrap(), vec![0u8; 1 + rng.below(400_000)]);
    let [written, read] = until_stopped(
        rng,
        [&|| unless_stopped(|| (&near).write(&chunk).ok()), &|| (&far).read(&mut [0; 4096]).ok()],
    );
    drop(near);
    assert_eq!(read + (&far).read_to_end(&mut Vec::new()).unwrap(), written);
}

fn messages(rng: &mut Rng) {
    let (sender, receiver) = channel::bounded::<usize>(rng.below(3));
    let send = || unless_stopped(|| sender.send_cancellable(1).ok().map(|()| 1));
    let [sent, received] = until_stopped(rng, [&send, &|| receiver.recv_cancellable().ok()]);
    assert_eq!(received + receiver.len(), sent);
}

fn permits(rng: &mut Rng) {
    let semaphore = Semaphore::new(0);
    let post = || unless_stopped(|| semaphore.post_many(1).ok().map(|()| 1));
    let take = || semaphore.acquire_cancellable().ok().map(|permit| permit.forget()).map(|()| 1);
    let [posted, taken] = until_stopped(rng, [&post, &take]);
    assert_eq!(taken + semaphore.available_permits(), posted);
}

pub const SCENARIOS: &[Scenario] =
    &[("cancelled bytes", bytes), ("cancelled messages", messages), ("cancelled permits", permits)];
