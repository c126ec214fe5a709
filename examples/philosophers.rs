//! Philosophers sit round a table with a fork between each two, and each needs both neighbouring
//! forks to eat. If all reach left first, each can end up holding the fork that the next one needs.

mod support;

use std::sync::mpsc::{self};
use std::time::{Duration, Instant};

use fescue::inspect::{self, Deadlock};
use fescue::sync::Mutex;
use fescue::thread;
use support::{Flag, Flaw, Schedules, check_claim, counted, heading, say};

/// How long to keep laying the table in the hope of a deadlock.
const TIME_LIMIT: Duration = Duration::from_secs(4);

/// Far longer than a dinner takes, or the runtime needs to notice a deadlock.
const SILENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
struct Dinner {
    seats: usize,
    meals: usize,
    one_reaches_right: bool,
    between_forks: fn(),
}

impl Dinner {
    fn serve(self) {
        let forks: Vec<Mutex<()>> = (0..self.seats).map(|_| Mutex::new(())).collect();
        support::run_numbered("philosopher", self.seats, |me| {
            let (left, right) = (&forks[me], &forks[(me + 1) % self.seats]);
            for _ in 0..self.meals {
                // With the last one turned round, everybody takes the lower-numbered fork first.
                if self.one_reaches_right && me == self.seats - 1 {
                    self.eat(right, left);
                } else {
                    self.eat(left, right);
                }
            }
        });
    }

    fn eat(self, first: &Mutex<()>, second: &Mutex<()>) {
        let _one = first.lock().unwrap();
        (self.between_forks)();
        let _both = second.lock().unwrap();
    }
}

enum Ending {
    AllFed,
    Stuck(Deadlock),
    Unknown,
}

/// Serves a dinner on real workers, and waits for its end or for the runtime's report.
fn watch(dinner: Dinner, workers: usize) -> Ending {
    let (fed, endings) = mpsc::channel();
    let stuck = fed.clone();
    inspect::on_deadlock(move |report| drop(stuck.send(Ending::Stuck(report.clone()))));
    let runtime = support::runtime(workers);
    runtime.spawn(move || {
        dinner.serve();
        drop(fed.send(Ending::AllFed));
    });
    let ending = endings.recv_timeout(SILENCE).unwrap_or(Ending::Unknown);
    // Dropping the runtime would wait for philosophers who will never leave.
    runtime.shutdown_timeout(Duration::ZERO);
    match &ending {
        Ending::AllFed => {}
        Ending::Stuck(report) => support::indented(report),
        Ending::Unknown => say!("They are stuck, but no report came. Is FESCUE_ON_DEADLOCK off?"),
    }
    ending
}

fn main() {
    let [seats, meals, workers, seed] = support::begin(
        "The dining philosophers, and the runtime's report of their deadlock.",
        [
            Flag::new("--philosophers", "seats at the table", 5, 2..=50),
            Flag::new("--meals", "meals for each", 20, 1..=100),
            Flag::several_workers(),
            Flag::seed(),
        ],
    );
    let schedules = Schedules::new(seed);
    // A pause between the forks makes the deadlock likely. The explorer needs none to find it.
    let pause = || thread::sleep(Duration::from_millis(1));
    let real = Dinner { seats, meals, one_reaches_right: false, between_forks: pause };
    let small = Dinner { seats: 3, meals: 1, between_forks: || (), ..real };

    heading(format!("{seats} philosophers all reach left, on {}", counted(workers, "worker")));
    let began = Instant::now();
    let mut ending = watch(real, workers);
    while matches!(ending, Ending::AllFed) && began.elapsed() < TIME_LIMIT {
        ending = watch(real, workers);
    }
    check_claim(
        matches!(ending, Ending::Stuck(report) if report.threads().len() == seats),
        format!("the runtime found all {seats} waiting in a circle"),
    );

    heading("Step by step, at a table for three");
    let flaw = Flaw::Strands(&["philosopher 0", "philosopher 1", "philosopher 2"]);
    schedules.breaks("each holds one fork and waits for another", flaw, move || small.serve());

    heading("One of them reaches right");
    check_claim(
        matches!(watch(Dinner { one_reaches_right: true, ..real }, workers), Ending::AllFed),
        format!("all {seats} ate {}", counted(meals, "meal")),
    );
    schedules.holds("nor can three get stuck", move || {
        Dinner { one_reaches_right: true, ..small }.serve();
    });
    support::end()
}
