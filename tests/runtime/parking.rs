//! The public parking layer.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use fescue::thread::{self, Builder, Priority};
use fescue::{Runtime, park};
use testkit::{green_only, on_each_runtime, on_runtime, runtime, watchdog};

const BRIEFLY: Duration = Duration::from_millis(2);

#[test]
fn an_unpark_of_a_running_thread_is_dropped() {
    on_each_runtime(|| {
        assert!(!park::unpark(&thread::current()));
        assert!(!park::park_timeout(BRIEFLY));
        drop(park::setpark());
        assert!(!park::unpark(&thread::current()));
    });
}

#[test]
fn unpark_between_setpark_and_park_is_not_lost() {
    let check = || {
        let announcement = park::setpark();
        assert!(park::unpark(&thread::current()));
        assert!(!park::unpark(&thread::current()));
        announcement.park();
        assert!(!park::setpark().cancel());
    };
    on_each_runtime(check);
    watchdog(check);
}

#[test]
fn a_second_announcement_is_refused() {
    on_each_runtime(|| {
        let first = park::setpark();
        assert!(std::panic::catch_unwind(|| drop(park::setpark())).is_err());
        assert!(park::unpark(&thread::current()));
        assert!(first.cancel());
    });
}

#[test]
fn unpark_and_a_racing_timeout_agree() {
    on_each_runtime(|| {
        let done = AtomicBool::new(false);
        thread::scope(|s| {
            let sleeper = s.spawn(|| {
                let woken =
                    (0..2000).filter(|i| park::park_timeout(Duration::from_micros(i % 40))).count();
                done.store(true, SeqCst);
                woken
            });
            let mut delivered = 0;
            while !done.load(SeqCst) {
                delivered += usize::from(park::unpark(sleeper.thread()));
                thread::sleep(Duration::from_micros(20));
            }
            assert_eq!(sleeper.join().unwrap(), delivered);
        });
    });
}

#[test]
fn the_kinds_of_wait_leave_each_others_wake_ups_alone() {
    on_each_runtime(|| {
        let me = thread::current();
        me.unpark();
        std::thread::current().unpark();
        assert!(!park::park_timeout(BRIEFLY));
        let announcement = park::setpark();
        assert!(park::unpark(&me));
        assert!(!park::wait_timeout(&AtomicU32::new(0), 0, BRIEFLY));
        thread::sleep(BRIEFLY);
        assert!(mpsc::channel::<()>().1.recv_timeout(Duration::ZERO).is_err());
        thread::park();
        std::thread::park();
        thread::park_timeout(BRIEFLY);
        announcement.park();
    });
}

#[test]
fn a_raw_futex_wake_does_not_reach_the_layer() {
    on_each_runtime(|| {
        let word = AtomicU32::new(0);
        thread::scope(|s| {
            s.spawn(|| park::wait(&word, 0));
            loop {
                let operation = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
                assert_eq!(
                    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, 1) },
                    0
                );
                if park::wake(&word, 1) == 1 {
                    break;
                }
                thread::sleep(BRIEFLY);
            }
        });
    });
}

#[test]
fn wait_returns_at_once_if_the_word_has_changed() {
    on_each_runtime(|| assert!(park::wait_timeout(&AtomicU32::new(1), 0, Duration::MAX)));
}

#[test]
fn wake_serves_the_most_urgent_and_then_the_oldest() {
    if !green_only() {
        return;
    }
    use Priority::{High, Highest, Low, Normal};
    on_runtime(runtime(1).preemption(false), || {
        let (word, order, waiting) =
            (&AtomicU32::new(0), &Mutex::new(Vec::new()), &AtomicUsize::new(0));
        thread::scope(|s| {
            for (i, priority) in [Normal, Low, High, Normal, Highest, High].into_iter().enumerate()
            {
                let waiter = move || {
                    waiting.fetch_add(1, SeqCst);
                    park::wait(word, 0);
                    order.lock().unwrap().push(i);
                };
                Builder::new().priority(priority).spawn_scoped(s, waiter).unwrap();
                while waiting.load(SeqCst) <= i {
                    thread::sleep(BRIEFLY);
                }
            }
            for woken in 1..=6 {
                assert_eq!(park::wake(word, 1), 1);
                while order.lock().unwrap().len() < woken {
                    thread::sleep(BRIEFLY);
                }
            }
        });
        assert_eq!(*order.lock().unwrap(), [4, 2, 5, 0, 3, 1]);
    });
}

#[test]
fn waiters_on_many_words_are_woken_or_time_out_each_by_itself() {
    // Several keys to a bucket, so that the trees are really trees.
    // A process to itself, since an older kernel allows hardly more stacks than that.
    let count = if green_only() { 30_000 } else { 200 };
    testkit::isolated(|| wake_each_of(count));
}

fn wake_each_of(count: usize) {
    on_runtime(runtime(2).stack_size(64 << 10), || {
        let words: Vec<AtomicU32> = (0..count).map(|_| AtomicU32::new(0)).collect();
        let waiting = &AtomicUsize::new(0);
        thread::scope(|s| {
            for (i, word) in words.iter().enumerate() {
                s.spawn(move || {
                    park::wait_timeout(word, 0, Duration::from_micros(i as u64 % 3 * 5000));
                    waiting.fetch_add(1, SeqCst);
                    park::wait(word, 0);
                    assert_eq!(word.load(SeqCst), 1);
                });
            }
            while waiting.load(SeqCst) < count {
                thread::sleep(BRIEFLY);
            }
            for i in 0..count {
                let word = &words[i * 7919 % count];
                word.store(1, SeqCst);
                assert!(park::wake(word, usize::MAX) <= 1);
            }
        });
    });
}

#[test]
fn a_token_goes_round_os_threads_and_two_runtimes() {
    watchdog(|| {
        let turn = &AtomicU32::new(0);
        let play = move |index: u32, green: bool| {
            assert_eq!(thread::is_green(), green);
            for round in 0..3000 {
                while let now = turn.load(SeqCst)
                    && now != round * 3 + index
                {
                    park::wait(turn, now);
                }
                turn.fetch_add(1, SeqCst);
                park::wake(turn, usize::MAX);
            }
        };
        let runtimes: [Runtime; 2] = [1, 2].map(|workers| runtime(workers).build().unwrap());
        std::thread::scope(|s| {
            s.spawn(|| runtimes[0].run(|| play(0, green_only())));
            s.spawn(|| runtimes[1].run(|| play(1, green_only())));
            play(2, false);
        });
        assert_eq!(turn.load(SeqCst), 9000);
    });
}
