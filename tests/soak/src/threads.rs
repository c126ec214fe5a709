//! Threads return their results, keep their panics to themselves, and drop their thread-locals.

use std::cell::RefCell;
use std::panic::panic_any;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fescue::inspect;
use fescue::sync::{Arc, Mutex, PoisonError, Semaphore};
use fescue::thread::{self, JoinHandle};

use crate::Scenario;
use crate::rng::Rng;
use crate::spawning::builder;
use crate::watchdog::Planned;

static TOKENS: AtomicUsize = AtomicUsize::new(0);

/// Counted from its making to its drop.
struct Token(Box<usize>);

impl Token {
    fn new(value: usize) -> Token {
        TOKENS.fetch_add(1, SeqCst);
        Token(Box::new(value))
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        thread::yield_now();
        TOKENS.fetch_sub(1, SeqCst);
    }
}

pub fn assert_all_tokens_dropped() {
    assert_eq!(TOKENS.load(SeqCst), 0, "a result or a thread-local was never dropped");
}

/// Starts a thread that has a thread-local of its own while it runs `main`.
fn start<T: Send + 'static>(
    rng: &mut Rng,
    main: impl FnOnce(&mut Rng) -> T + Send + 'static,
) -> JoinHandle<T> {
    thread_local!(static OWN: RefCell<Option<Token>> = const { RefCell::new(None) });
    let (mark, mut own) = (rng.below(usize::MAX), rng.split());
    let marked = move || -> T {
        assert!(OWN.replace(Some(Token::new(mark))).is_none(), "a thread-local was inherited");
        own.perturb();
        let result = main(&mut own);
        OWN.with_borrow(|token| assert_eq!(*token.as_ref().unwrap().0, mark));
        result
    };
    builder(rng).spawn(marked).unwrap()
}

fn count_leaves(depth: usize, rng: &mut Rng) -> usize {
    let Some(below) = depth.checked_sub(1) else { return 1 };
    let other = start(rng, move |rng| count_leaves(below, rng));
    count_leaves(below, rng) + other.join().unwrap()
}

fn tree(rng: &mut Rng) {
    let depth = rng.below(7);
    assert_eq!(count_leaves(depth, rng), 1 << depth);
}

fn detached(rng: &mut Rng) {
    let (finished, count): (Arc<Semaphore>, usize) = (Arc::new(Semaphore::new(0)), rng.below(300));
    for index in 0..count {
        let finished = Arc::clone(&finished);
        start(rng, move |_| {
            finished.post();
            Token::new(index)
        });
    }
    (0..count).for_each(|_| finished.wait());
}

/// Dawdles while its thread unwinds.
struct Unwinding(Rng);

impl Drop for Unwinding {
    fn drop(&mut self) {
        self.0.perturb();
        assert!(thread::panicking());
    }
}

fn panics(rng: &mut Rng) {
    let visits: Arc<Mutex<usize>> = Arc::default();
    let start_one = |_: usize| -> (usize, JoinHandle<Token>) {
        let (fate, visits): (usize, Arc<Mutex<usize>>) = (rng.below(3), Arc::clone(&visits));
        let main = move |rng: &mut Rng| -> Token {
            let mut visits = visits.lock().unwrap_or_else(PoisonError::into_inner);
            *visits += 1;
            assert!(!thread::panicking(), "another thread's panic shows here");
            if fate == 0 {
                return Token::new(0);
            }
            let _unwinding = Unwinding(rng.split());
            if fate == 1 { panic_any(Planned) } else { thread::exit() }
        };
        (fate, start(rng, main))
    };
    let started: Vec<(usize, JoinHandle<Token>)> = (0..8).map(start_one).collect();
    let mut any_unwound = false;
    for (fate, handle) in started {
        match handle.join() {
            Ok(_) => assert_eq!(fate, 0),
            Err(payload) if payload.is::<Planned>() => assert_eq!(fate, 1),
            Err(payload) => assert!(fate == 2 && payload.is::<thread::Exit>()),
        }
        any_unwound |= fate != 0;
    }
    assert_eq!(visits.is_poisoned(), any_unwound);
    assert_eq!(*visits.lock().unwrap_or_else(PoisonError::into_inner), 8);
}

/// Meets the other drivers' threads wherever they were preempted.
fn dump(rng: &mut Rng) {
    // Most of its time goes into finding the names of functions.
    let dump = if rng.one_in(20) { inspect::dump_with_backtraces() } else { inspect::dump() };
    let own = thread::current().id();
    assert!(
        !thread::is_green() || dump.threads().iter().any(|one| one.id() == own),
        "a dump missed a thread"
    );
}

pub const SCENARIOS: &[Scenario] = &[
    ("a tree of joins", tree),
    ("detached threads", detached),
    ("panics", panics),
    ("a dump", dump),
];
