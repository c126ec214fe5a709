//! One thread wants a lock that a crowd of the other kind keeps busy. How long it waits depends on
//! whom the lock prefers.
//!
//! The verdicts rest on the explorer's virtual clock, which a busy machine cannot disturb.

mod support;

use std::time::{Duration, Instant};

use fescue::sync::{Arc, OnceLock, RwLock, RwLockPolicy};
use fescue::thread;
use support::{Bar, Flag, Schedules, check_claim, heading, run_named, say};

const POLICIES: [(&str, RwLockPolicy); 3] = [
    ("prefer readers", RwLockPolicy::PreferReaders),
    ("prefer writers", RwLockPolicy::PreferWriters),
    ("fair", RwLockPolicy::Fair),
];

const SAMPLES: u64 = 20;
/// How long a member of the crowd keeps the lock.
const VISIT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Reader,
    Writer,
}

impl Role {
    fn visit<T>(self, lock: &RwLock<()>, inside: impl FnOnce() -> T) -> T {
        if self == Role::Reader {
            let _shared = lock.read().unwrap();
            inside()
        } else {
            let _alone = lock.write().unwrap();
            inside()
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Wait {
    /// It got in only when the crowd had stopped coming.
    starved: bool,
    length: Duration,
}

#[derive(Clone, Copy)]
struct Scenario {
    loner: Role,
    crowd: usize,
    rush: Duration,
}

impl Scenario {
    fn run(self, policy: RwLockPolicy) -> Wait {
        let lock = RwLock::with_policy((), policy);
        let closing = Instant::now() + self.rush;
        let others = if self.loner == Role::Reader { Role::Writer } else { Role::Reader };
        let keep_visiting = |me: usize| {
            // They set out at different times, so that readers overlap.
            thread::sleep(VISIT * me as u32 / self.crowd as u32);
            while Instant::now() < closing {
                others.visit(&lock, || thread::sleep(VISIT));
            }
        };
        let wait: OnceLock<Wait> = OnceLock::new();
        let visit_once = || {
            thread::sleep(VISIT * 5 / 4);
            let asked = Instant::now();
            let admitted = self.loner.visit(&lock, Instant::now);
            wait.get_or_init(|| Wait { starved: admitted >= closing, length: admitted - asked });
        };
        let crowd = || support::run_numbered("visitor", self.crowd, keep_visiting);
        run_named(&[("crowd", &crowd), ("loner", &visit_once)]);
        wait.into_inner().expect("the loner has ended")
    }

    fn worst_wait(self, policy: RwLockPolicy, schedules: Schedules) -> Wait {
        let worst: Arc<std::sync::Mutex<Wait>> = Arc::default();
        let notes = worst.clone();
        schedules.sample(SAMPLES, "everybody gets in at last", move || {
            let wait = self.run(policy);
            let mut worst = notes.lock().unwrap();
            *worst = wait.max(*worst);
        });
        *worst.lock().unwrap()
    }

    /// Charts the loner's wait under each policy, and returns under which of them it starved.
    fn compare(self, schedules: Schedules, workers: usize) -> [bool; 3] {
        let millis = |wait: Wait| wait.length.as_secs_f64() * 1e3;
        let mut rows: Vec<Bar> = Vec::new();
        let starved: [bool; 3] = POLICIES.map(|(name, policy)| {
            let worst = self.worst_wait(policy, schedules);
            let real = millis(support::on_workers(workers, || self.run(policy)));
            let fate = if worst.starved { "starved" } else { "" };
            let words = format!("{:5.1} ms {fate:7}  (real: {real:.1} ms)", millis(worst));
            rows.push((name.into(), millis(worst), words));
            worst.starved
        });
        support::bars(rows);
        starved
    }
}

fn main() {
    let [crowd, millis, workers, seed] = support::begin(
        "Who starves under each policy of a reader-writer lock.",
        [
            Flag::new("--crowd", "threads that keep the lock busy", 4, 3..=16),
            Flag::new("--millis", "how long they keep coming", 100, 100..=300),
            Flag::several_workers(),
            Flag::seed(),
        ],
    );
    let (schedules, rush) = (Schedules::new(seed), Duration::from_millis(millis as u64));
    say!("A crowd keeps coming for {rush:?}, and each visit takes {VISIT:?}. A bar is the longest");
    say!("wait in virtual time, over only {SAMPLES} random schedules. Beside it is one real run.");

    heading(format!("How long a writer waits among {crowd} readers"));
    check_claim(
        Scenario { loner: Role::Writer, crowd, rush }.compare(schedules, workers)
            == [true, false, false],
        "the writer starves only if readers are preferred",
    );

    heading(format!("How long a reader waits among {crowd} writers"));
    check_claim(
        Scenario { loner: Role::Reader, crowd, rush }.compare(schedules, workers)
            == [false, true, false],
        "the reader starves only if writers are preferred",
    );
    support::end()
}
