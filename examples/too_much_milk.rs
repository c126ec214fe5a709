//! Two flatmates must between them buy exactly one bottle of milk. They try it with notes, which
//! are loads and stores, and then with a lock. Peterson's algorithm makes a lock out of notes.

mod support;

use std::hint::spin_loop;
use std::sync::atomic as unobserved;
use std::time::{Duration, Instant};

use fescue::explore::atomic::{AtomicBool, AtomicUsize, Ordering::*, fence};
use fescue::sync::Mutex;
use fescue::thread;
use support::{Flag, Flaw, Schedules, check_claim, counted, grouped, heading, run_named, say};

const ANN: usize = 0;
const BEN: usize = 1;

#[derive(Default)]
struct Kitchen {
    milk: AtomicUsize,
    note: AtomicBool,
    note_of: [AtomicBool; 2],
    lock: Mutex<()>,
    peterson: Peterson,
}

/// The most times, in any schedule, that Ann has looked at Ben's note and had to look again.
static MOST_SPINS: unobserved::AtomicUsize = unobserved::AtomicUsize::new(0);

impl Kitchen {
    fn buy_if_none(&self) {
        if self.milk.load(SeqCst) == 0 {
            self.milk.fetch_add(1, SeqCst); // buy
        }
    }

    fn check_then_note(&self, _me: usize) {
        let has_run_out = self.milk.load(SeqCst) == 0;
        if has_run_out && !self.note.load(SeqCst) {
            self.note.store(true, SeqCst);
            self.milk.fetch_add(1, SeqCst); // buy
            self.note.store(false, SeqCst);
        }
    }

    fn note_then_check(&self, _me: usize) {
        self.note.store(true, SeqCst);
        if !self.note.load(SeqCst) {
            self.buy_if_none();
        }
        self.note.store(false, SeqCst);
    }

    fn labelled_notes(&self, me: usize) {
        self.note_of[me].store(true, SeqCst);
        if !self.note_of[1 - me].load(SeqCst) {
            self.buy_if_none();
        }
        self.note_of[me].store(false, SeqCst);
    }

    fn ann_waits_and_ben_backs_off(&self, me: usize) {
        if me == BEN {
            return self.labelled_notes(BEN);
        }
        self.note_of[ANN].store(true, SeqCst);
        let mut spins: usize = 0;
        while self.note_of[BEN].load(SeqCst) {
            spins += 1;
        }
        self.buy_if_none();
        self.note_of[ANN].store(false, SeqCst);
        MOST_SPINS.fetch_max(spins, Relaxed);
    }

    fn with_a_lock(&self, _me: usize) {
        let _held = self.lock.lock().unwrap();
        self.buy_if_none();
    }

    fn with_peterson(&self, me: usize) {
        self.peterson.enter::<true>(me);
        self.buy_if_none();
        self.peterson.leave(me);
    }
}

/// The check that every try faces.
fn evening(habit: fn(&Kitchen, usize)) {
    let kitchen = Kitchen::default();
    run_named(&[("Ann", &|| habit(&kitchen, ANN)), ("Ben", &|| habit(&kitchen, BEN))]);
    let bottles = kitchen.milk.into_inner();
    assert!(bottles < 2, "both bought milk");
    assert!(bottles > 0, "nobody bought milk");
}

#[derive(Default)]
struct Peterson {
    wants: [AtomicBool; 2],
    turn: AtomicUsize,
}

impl Peterson {
    fn enter<const FENCED: bool>(&self, me: usize) {
        let other: usize = 1 - me;
        self.wants[me].store(true, Release);
        if FENCED {
            fence(SeqCst);
        }
        self.turn.store(other, Release);
        // Without this, the loads below may run while the stores above are still in a buffer.
        if FENCED {
            fence(SeqCst);
        }
        while self.wants[other].load(Acquire) && self.turn.load(Acquire) == other {
            spin_loop();
        }
    }

    fn leave(&self, me: usize) {
        self.wants[me].store(false, Release);
    }
}

/// Returns how often the two got in, and how often one found the other already inside.
fn on_real_cores<const FENCED: bool>(workers: usize, time: Duration) -> (usize, usize) {
    let (lock, until) = (Peterson::default(), Instant::now() + time);
    let [inside, entries, clashes]: [AtomicUsize; 3] = Default::default();
    let contend = |me: usize| {
        loop {
            lock.enter::<FENCED>(me);
            if inside.fetch_add(1, Relaxed) > 0 {
                clashes.fetch_add(1, Relaxed);
            }
            entries.fetch_add(1, Relaxed);
            inside.fetch_sub(1, Relaxed);
            lock.leave(me);
            if Instant::now() > until {
                break;
            }
        }
    };
    support::on_workers(workers, || support::run_numbered("contender", 2, contend));
    (entries.into_inner(), clashes.into_inner())
}

fn try_the_fences(workers: usize, time: Duration) {
    let cores = thread::available_parallelism().map_or(1, usize::from).min(workers).min(2);
    heading(format!("Peterson's algorithm on {}", counted(cores, "real core")));
    let fenced = on_real_cores::<true>(workers, time);
    let bare = on_real_cores::<false>(workers, time);
    let row = |name: &str, (entries, clashes): (usize, usize)| {
        [name.into(), grouped(entries), grouped(clashes)]
    };
    support::table(
        ["", "entries", "both inside"],
        [row("with fences", fenced), row("without", bare)],
    );
    check_claim(fenced.1 == 0, "with its fences, the two were never inside together");
    support::line(match (bare.1, cores) {
        (0, 1) => "Without them nothing went wrong, since one core always sees its own stores.",
        (0, _) => "Without them nothing went wrong this time. A longer --millis may catch it.",
        _ => "Without them it failed: a thread read the other's flag before its own could be seen.",
    });
}

fn main() {
    let [millis, workers, seed] = support::begin(
        "Five tries at buying milk once, and Peterson's algorithm.",
        [
            Flag::new("--millis", "length of each run on real cores", 1_000, 1..=60_000),
            Flag::workers(2),
            Flag::seed(),
        ],
    );
    let schedules = Schedules::new(seed);

    heading("Try 1: check, then leave a note");
    schedules.breaks("both can buy", Flaw::Says("both"), || evening(Kitchen::check_then_note));

    heading("Try 2: leave the note first");
    schedules.breaks("one's own note puts one off, so nobody buys", Flaw::Says("nobody"), || {
        evening(Kitchen::note_then_check);
    });

    heading("Try 3: a labelled note each");
    schedules.breaks("sometimes each leaves it to the other", Flaw::Says("nobody"), || {
        evening(Kitchen::labelled_notes);
    });

    heading("Try 4: Ann waits, and Ben backs off");
    schedules.holds("exactly one buys", || evening(Kitchen::ann_waits_and_ben_backs_off));
    let spins = MOST_SPINS.load(Relaxed);
    check_claim(spins > 0, format!("but Ann spins: up to {} in vain", counted(spins, "look")));

    heading("Try 5: a lock");
    say!("Both run the same code, and whoever must wait is parked.");
    schedules.holds("exactly one buys", || evening(Kitchen::with_a_lock));

    heading("Peterson's algorithm: a lock from loads and stores");
    schedules.holds("exactly one buys", || evening(Kitchen::with_peterson));

    try_the_fences(workers, Duration::from_millis(millis as u64));
    support::end()
}
