use std::time::{Duration, Instant};

use fescue::sync::Arc;
use fescue::sync::channel::{self, RecvError, RecvTimeoutError, SendError, SendTimeoutError};
use fescue::thread::{self, Priority};
use testkit::{on_each_runtime, on_workers, watchdog};

use crate::CAPACITIES;
use crate::support::*;

#[test]
fn each_message_arrives_once_and_in_its_senders_order() {
    on_each_runtime(|| {
        for capacity in CAPACITIES {
            let (tx, rx) = channel::bounded(capacity);
            let mut all: Vec<(u32, u32)> = thread::scope(|s| {
                for id in 0..4 {
                    let tx = tx.clone();
                    s.spawn(move || (0..1000).for_each(|n| tx.send((id, n)).unwrap()));
                }
                drop(tx);
                let receivers = [(); 4].map(|()| s.spawn(|| Vec::from_iter(rx.clone())));
                let received = receivers.map(|receiver| receiver.join().unwrap());
                for (messages, id) in received.iter().flat_map(|m| (0..4).map(move |id| (m, id))) {
                    assert!(messages.iter().filter(|message| message.0 == id).is_sorted());
                }
                received.concat()
            });
            all.sort();
            assert!(all.into_iter().eq((0..4).flat_map(|id| (0..1000).map(move |n| (id, n)))));
        }
    });
}

#[test]
fn a_message_that_races_a_time_out_is_delivered_or_handed_back() {
    on_each_runtime(|| {
        for capacity in [0, 1] {
            let (tx, rx) = channel::bounded::<Box<u64>>(capacity);
            let mut seen: Vec<u64> = thread::scope(|s| {
                let senders = [0, 1].map(|id| {
                    let tx = tx.clone();
                    s.spawn(move || {
                        let send = |n| tx.send_timeout(Box::new(n), Duration::from_micros(n % 40));
                        let numbers = id * 500..(id + 1) * 500;
                        numbers.filter_map(|n| send(n).err()).map(|e| *e.into_inner()).collect()
                    })
                });
                drop(tx);
                let mut seen = Vec::new();
                for attempt in 0.. {
                    match rx.recv_timeout(Duration::from_micros(attempt % 30)) {
                        Ok(message) => seen.push(*message),
                        Err(RecvTimeoutError::Timeout) => {}
                        Err(RecvTimeoutError::Disconnected) => break,
                    }
                    thread::sleep(Duration::from_micros(attempt % 3 * 10));
                }
                senders.into_iter().for_each(|s| seen.extend::<Vec<u64>>(s.join().unwrap()));
                seen
            });
            seen.sort();
            assert!(seen.into_iter().eq(0..1000));
        }
    });
}

#[test]
fn an_os_thread_and_a_green_thread_play_ping_pong() {
    let ((ping, pinged), (pong, ponged)) = (channel::rendezvous(), channel::rendezvous());
    let echo = std::thread::spawn(move || pinged.iter().for_each(|n| pong.send(n + 1).unwrap()));
    on_workers(1, move || {
        for n in 0..2000 {
            ping.send(n).unwrap();
            assert_eq!(ponged.recv(), Ok(n + 1));
        }
    });
    watchdog(|| echo.join().unwrap());
}

#[test]
fn timed_operations_wait_their_time_and_accept_any_duration() {
    on_each_runtime(|| {
        let (tx, rx) = channel::rendezvous();
        let began = Instant::now();
        assert_eq!(tx.send_timeout(1, BRIEF), Err(SendTimeoutError::Timeout(1)));
        assert_eq!(rx.recv_timeout(BRIEF), Err(RecvTimeoutError::Timeout));
        assert!(began.elapsed() >= 2 * BRIEF);
        thread::scope(|s| {
            s.spawn(|| tx.send_timeout(2, Duration::MAX).unwrap());
            assert_eq!(rx.recv_timeout(Duration::MAX), Ok(2));
        });
    });
}

#[test]
fn disconnection_wakes_every_blocked_thread() {
    on_each_runtime(|| {
        let ((tx, unread), (unused, rx)) = (channel::rendezvous(), channel::unbounded::<()>());
        thread::scope(|s| {
            for n in 0..10 {
                let tx = &tx;
                s.spawn(move || assert_eq!(tx.send(n), Err(SendError(n))));
                s.spawn(|| assert_eq!(rx.recv(), Err(RecvError)));
            }
            thread::yield_now();
            drop((unread, unused));
        });
    });
}

#[test]
fn blocked_threads_are_served_by_urgency_and_then_in_order_of_arrival() {
    cooperatively(|| {
        let (tx, rx) = channel::rendezvous();
        thread::scope(|s| {
            for (id, priority) in ARRIVALS.into_iter().enumerate() {
                let tx = &tx;
                start(s, priority, move || tx.send(id).unwrap());
            }
            assert_eq!(Vec::from_iter(rx.try_iter()), BY_URGENCY);

            let receivers = ARRIVALS.map(|priority| start(s, priority, || rx.recv().unwrap()));
            BY_URGENCY.into_iter().for_each(|id| tx.try_send(id).unwrap());
            assert_eq!(receivers.map(|receiver| receiver.join().unwrap()), [0, 1, 2, 3, 4]);
        });
    });
}

#[test]
fn a_blocked_sender_is_not_overtaken_when_room_appears() {
    cooperatively(|| {
        let (tx, rx) = channel::bounded(1);
        tx.send(1).unwrap();
        thread::scope(|s| {
            start(s, Priority::Normal, || tx.send(2).unwrap());
            assert_eq!(rx.recv(), Ok(1));
            assert!(tx.try_send(3).is_err());
            assert_eq!(rx.recv(), Ok(2));
        });
    });
}

#[test]
fn the_last_receiver_drops_the_messages_even_those_that_use_the_channel() {
    struct Looped(channel::Sender<Looped>, #[allow(dead_code)] Arc<()>);
    impl Drop for Looped {
        fn drop(&mut self) {
            assert!(self.0.is_empty());
        }
    }
    watchdog(|| {
        let ((tx, rx), alive) = (channel::unbounded(), Arc::new(()));
        tx.send(Looped(tx.clone(), Arc::clone(&alive))).unwrap();
        drop(rx.clone());
        assert_eq!(Arc::strong_count(&alive), 2);
        drop(rx);
        assert_eq!(Arc::strong_count(&alive), 1);
    });
}

#[test]
fn a_buffer_keeps_its_order_as_it_grows_and_shrinks() {
    watchdog(|| {
        let (tx, rx) = channel::bounded(usize::MAX - 1);
        for burst in [50_000, 3, 3, 3, 3, 3, 3, 3, 5000] {
            (0..burst).for_each(|n| tx.send(n).unwrap());
            assert!(rx.try_iter().eq(0..burst));
        }
    });
}
