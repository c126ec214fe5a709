//! One program, compiled against std's `mpsc` and against fescue's, must see the same things.

macro_rules! transcript {
    ($krate:ident) => {{
        use std::sync::mpsc::{RecvTimeoutError, SendError, TryRecvError, TrySendError};
        use std::time::Duration;

        use $krate::sync::mpsc;

        let (tx, rx) = mpsc::channel();
        let mut sends: Vec<Result<(), SendError<u8>>> =
            (1..=5).map(|n| tx.clone().send(n)).collect();
        let mut received: Vec<u8> = (&rx).into_iter().take(2).collect();
        received.extend(rx.try_iter());
        let mut tries: Vec<Result<u8, TryRecvError>> = vec![rx.try_recv()];
        let mut timed: Vec<Result<u8, RecvTimeoutError>> = vec![rx.recv_timeout(Duration::ZERO)];
        sends.push(tx.send(6));
        drop(tx);
        timed.extend([rx.recv_timeout(Duration::MAX), rx.recv_timeout(Duration::MAX)]);
        tries.push(rx.try_recv());

        let mut offers: Vec<Result<(), TrySendError<u8>>> = Vec::new();
        for bound in [0, 2] {
            let (tx, rx) = mpsc::sync_channel(bound);
            offers.extend((1..=3).map(|n| tx.try_send(n)));
            let clone = tx.clone();
            let sender = fescue::thread::spawn(move || clone.send(4));
            received.extend(rx.into_iter().take(bound + 1));
            sends.extend([sender.join().unwrap(), tx.send(5)]);
            offers.push(tx.try_send(6));
        }
        (sends, received, tries, timed, offers, rx.recv())
    }};
}

#[test]
fn results_and_errors_are_those_of_std() {
    testkit::on_each_runtime(|| assert_eq!(transcript!(fescue), transcript!(std)));
}

#[test]
fn two_queued_messages_that_panic_in_drop_make_one_panic() {
    struct Explosive;
    impl Drop for Explosive {
        fn drop(&mut self) {
            panic!("dropped");
        }
    }
    testkit::isolated(|| {
        testkit::on_workers(1, || {
            let (sender, receiver) = fescue::sync::mpsc::channel();
            (0..2).for_each(|_| assert!(sender.send(Explosive).is_ok()));
            assert!(
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| drop(receiver))).is_err()
            );
        });
    });
}
