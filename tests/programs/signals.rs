//! The program keeps its signals, the one that the runtime preempts with included.

use std::cell::OnceCell;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use fescue::thread;
use libc::{SIGALRM, SIGUSR1, SIGUSR2, c_int, sighandler_t};
use testkit::{Child, green_only, isolated, on_lone_worker, on_runtime, on_workers, runtime};

use crate::masks::{only, unblock, with_all_blocked};
use crate::signal_stack::{self, SignalStack};
use crate::spinning::{beside_spinners, compute_for, compute_until_preemption_is_near};
use crate::spinning::{on_threads, sleep_until, take_turns};

static CAUGHT: AtomicUsize = AtomicUsize::new(0);

extern "C" fn count(_: c_int) {
    CAUGHT.fetch_add(1, SeqCst);
}

fn address(handler: extern "C" fn(c_int)) -> sighandler_t {
    handler as sighandler_t
}

/// Returns the handler that was there before.
fn install(signal: c_int, handler: sighandler_t, flags: c_int) -> sighandler_t {
    let (mut new, mut old): (libc::sigaction, libc::sigaction) = unsafe { std::mem::zeroed() };
    (new.sa_sigaction, new.sa_flags) = (handler, flags);
    assert_eq!(unsafe { libc::sigaction(signal, &new, &mut old) }, 0);
    old.sa_sigaction
}

fn set_alarm() {
    let mut timer: libc::itimerval = unsafe { std::mem::zeroed() };
    timer.it_value.tv_usec = 500;
    assert_eq!(unsafe { libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &timer, 0usize) }, 0);
}

/// A child whose only threads with `SIGALRM` unblocked are workers, and those that unblock it.
fn with_alarms_on_workers(case: impl ToString) -> Child {
    with_all_blocked(Child::new(case)).env("FESCUE_SIGNAL", "SIGALRM")
}

#[test]
fn a_handler_gets_its_alarms_and_no_preemption_signals_however_and_whenever_it_is_installed() {
    let ways: [(&str, fn()); 3] = [
        ("signal", || assert_eq!(unsafe { libc::signal(SIGALRM, address(count)) }, libc::SIG_DFL)),
        ("sigaction", || assert_eq!(install(SIGALRM, address(count), 0), libc::SIG_DFL)),
        ("signal-hook", || unsafe {
            signal_hook::low_level::register(SIGALRM, || count(SIGALRM)).unwrap();
        }),
    ];
    for (way, install) in ways {
        for (is_early, on_workers) in [(true, true), (true, false), (false, true), (false, false)] {
            let case = format!("{way} {is_early} {on_workers}");
            let child = if on_workers { with_alarms_on_workers(case) } else { Child::new(case) };
            child.passes(|| {
                is_early.then(install);
                on_lone_worker(|| {
                    (!is_early).then(install);
                    unblock(SIGALRM);
                    for alarms in 1..=2 {
                        set_alarm();
                        take_turns();
                        while CAUGHT.load(SeqCst) < alarms {}
                    }
                    take_turns();
                });
                assert_eq!(CAUGHT.load(SeqCst), 2);
            });
        }
    }
}

#[test]
fn with_no_handler_an_alarm_ends_the_process() {
    for child in [Child::new("anywhere"), with_alarms_on_workers("on a worker")] {
        let wait_for_the_end = || {
            unblock(SIGALRM);
            take_turns();
            println!("preemptions were survived");
            set_alarm();
            sleep_until(|| false);
        };
        child.run(
            || on_lone_worker(wait_for_the_end),
            |ending| {
                assert_eq!(ending.status.signal(), Some(SIGALRM), "{ending:?}");
                assert!(ending.stdout.contains("preemptions were survived"), "{ending:?}");
            },
        );
    }
}

#[test]
fn the_program_reads_back_its_own_actions_and_their_flags_hold() {
    isolated(|| {
        on_lone_worker(|| {
            for signal in [SIGALRM, SIGUSR1] {
                assert_eq!(install(signal, libc::SIG_IGN, 0), libc::SIG_DFL);
                unsafe { libc::raise(signal) };
                assert_eq!(install(signal, address(count), 0), libc::SIG_IGN);
                assert_eq!(install(signal, address(count), libc::SA_RESETHAND), address(count));
                take_turns();
                unsafe { libc::raise(signal) };
                assert_eq!(CAUGHT.swap(0, SeqCst), 1);
                assert_eq!(install(signal, libc::SIG_DFL, 0), libc::SIG_DFL);
            }
            take_turns();
        });
    });
}

#[test]
fn an_alarm_breaks_a_blocking_call_unless_its_handler_asks_for_a_restart() {
    with_alarms_on_workers("only").passes(|| {
        on_workers(1, || ());
        unblock(SIGALRM);
        for (flags, result) in [(0, -1), (libc::SA_RESTART, 1)] {
            install(SIGALRM, address(count), flags);
            let ((reader, writer), has_returned) = (io::pipe().unwrap(), AtomicBool::new(false));
            let own = unsafe { libc::pthread_self() };
            std::thread::scope(|s| {
                s.spawn(|| {
                    sleep_until(|| {
                        unsafe { libc::pthread_kill(own, SIGALRM) };
                        has_returned.load(SeqCst) || (flags != 0 && CAUGHT.load(SeqCst) > 20)
                    });
                    io::Write::write_all(&mut &writer, b"x").unwrap();
                });
                let read = unsafe { libc::read(reader.as_raw_fd(), [0u8].as_mut_ptr().cast(), 1) };
                has_returned.store(true, SeqCst);
                assert_eq!(read, result);
            });
            CAUGHT.store(0, SeqCst);
        }
    });
}

fn alternate_stack() -> libc::stack_t {
    let mut stack = unsafe { std::mem::zeroed() };
    assert_eq!(unsafe { libc::sigaltstack(null(), &mut stack) }, 0);
    stack
}

/// The runtime's handlers also run on std's small alternate stacks, where the kernel's frame leaves
/// little room. That frame is measured first, with no runtime in the way.
#[test]
fn the_runtimes_handlers_need_little_of_an_os_threads_alternate_stack() {
    const MOST_BYTES: usize = 2048;
    let peak_use = |signal, flags| {
        let stack = signal_stack::install();
        install(signal, address(count), flags);
        send(unsafe { libc::gettid() }, signal);
        stack.peak_use()
    };
    isolated(|| {
        let bare = peak_use(SIGUSR1, libc::SA_ONSTACK);
        on_workers(1, || ());
        for signal in [SIGUSR1, SIGALRM, libc::SIGSEGV] {
            for flags in [0, libc::SA_ONSTACK] {
                let added = peak_use(signal, flags).saturating_sub(bare);
                assert!(added <= MOST_BYTES, "{added} bytes for signal {signal}, flags {flags:#x}");
            }
        }
        assert_eq!(CAUGHT.load(SeqCst), 7);
    });
}

#[test]
fn a_handler_on_an_os_thread_has_that_threads_whole_stack_and_can_be_interrupted() {
    extern "C" fn roomy(_: c_int) {
        let frame = std::hint::black_box([7u8; 200_000]);
        assert_eq!(alternate_stack().ss_flags & libc::SS_ONSTACK, 0);
        unsafe { libc::raise(SIGUSR1) };
        assert!(std::hint::black_box(frame).iter().all(|&byte| byte == 7));
    }
    isolated(|| {
        on_workers(1, || ());
        install(SIGUSR1, address(count), libc::SA_ONSTACK);
        signal_stack::install();
        let before = alternate_stack().ss_sp;
        for signal in [SIGALRM, libc::SIGSEGV] {
            install(signal, address(roomy), 0);
            unsafe { libc::raise(signal) };
        }
        assert_eq!((CAUGHT.load(SeqCst), alternate_stack().ss_sp), (2, before));
    });
}

#[test]
fn a_preemption_that_merges_with_a_pending_alarm_costs_neither_the_alarm_nor_later_preemptions() {
    isolated(|| {
        install(SIGALRM, address(count), 0);
        on_lone_worker(|| {
            unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &only(SIGALRM), null_mut()) };
            unsafe { libc::raise(SIGALRM) };
            thread::spawn(|| ());
            compute_for(20_000);
            unblock(SIGALRM);
            assert_eq!(
                unsafe { libc::sigtimedwait(&only(SIGUSR1), null_mut(), &std::mem::zeroed()) },
                -1
            );
            take_turns();
        });
        assert_eq!(CAUGHT.load(SeqCst), 1);
    });
}

/// Whether the kernel has a handler for `signal`.
fn is_caught(signal: c_int) -> bool {
    let mut action = [0usize; 4];
    unsafe { libc::syscall(libc::SYS_rt_sigaction, signal, 0usize, &mut action, 8usize) };
    action[0] != libc::SIG_DFL
}

#[test]
fn another_signal_can_preempt() {
    if !green_only() {
        return;
    }
    let real_time = libc::SIGRTMIN() + 2;
    for (name, signal) in [("usr2".into(), SIGUSR2), (real_time.to_string(), real_time)] {
        Child::new(&name).env("FESCUE_SIGNAL", &name).passes(|| {
            on_lone_worker(take_turns);
            assert!(is_caught(signal) && !is_caught(SIGALRM));
        });
    }
    Child::new("builder").passes(|| {
        let refusal =
            |signal| runtime(1).preemption_signal(signal).build().unwrap_err().to_string();
        assert!(refusal(libc::SIGKILL).contains("accepts SIGALRM, SIGURG"));
        on_runtime(runtime(1).max_spares(0).preemption_signal(SIGUSR2), take_turns);
        assert!(is_caught(SIGUSR2) && !is_caught(SIGALRM));
        assert!(refusal(SIGUSR1).contains("an earlier runtime chose"));
    });
    Child::new("bad").env("FESCUE_SIGNAL", "SIGSEGV").passes(|| {
        assert!(runtime(1).build().unwrap_err().to_string().contains("FESCUE_SIGNAL"));
    });
}

#[test]
fn preemption_works_when_the_process_starts_with_all_signals_blocked() {
    for child in [with_all_blocked(Child::new("default")), with_alarms_on_workers("chosen")] {
        child.passes(|| {
            let mut mask = unsafe { std::mem::zeroed() };
            unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, null(), &mut mask) };
            for signal in [SIGALRM, libc::SIGURG] {
                assert_eq!(unsafe { libc::sigismember(&mask, signal) }, 1);
            }
            on_lone_worker(take_turns);
        });
    }
}

#[test]
fn an_alarm_that_the_program_blocks_waits_for_its_sigwait() {
    with_all_blocked(Child::new("only")).passes(|| {
        on_lone_worker(|| {
            unsafe { libc::kill(libc::getpid(), SIGALRM) };
            take_turns();
            assert_eq!(unsafe { libc::sigwaitinfo(&only(SIGALRM), null_mut()) }, SIGALRM);
        });
    });
}

#[test]
fn a_child_inherits_that_alarms_are_ignored() {
    isolated(|| {
        install(SIGALRM, libc::SIG_IGN, 0);
        let mut shell = std::process::Command::new("sh");
        assert!(on_workers(1, || shell.args(["-c", "kill -ALRM $$"]).status()).unwrap().success());
    });
}

#[test]
fn a_thread_never_leaves_its_worker_inside_a_handler() {
    static STEPS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn slow_handler(signal: c_int) {
        let before = STEPS.load(SeqCst);
        unblock(SIGALRM);
        compute_for(2_000);
        unsafe { (libc::usleep(100), libc::sched_yield()) };
        assert_eq!(STEPS.load(SeqCst), before, "another thread ran");
        count(signal);
    }
    if !green_only() {
        return;
    }
    isolated(|| {
        install(SIGUSR1, address(slow_handler), 0);
        on_lone_worker(|| {
            install(SIGUSR2, address(slow_handler), libc::SA_ONSTACK);
            install(SIGALRM, address(slow_handler), 0);
            on_threads(4, |index| {
                while CAUGHT.load(SeqCst) < 15 {
                    match [SIGUSR1, SIGUSR2, SIGALRM].get(index) {
                        // Not `raise`, whose hook would itself keep the thread on its worker.
                        Some(&signal) => send(unsafe { libc::gettid() }, signal),
                        None => _ = STEPS.fetch_add(1, SeqCst),
                    }
                    thread::yield_now();
                }
            });
        });
    });
}

fn send(os_thread: c_int, signal: c_int) {
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), os_thread, signal) };
}

/// Spends its time in the runtime: spawning, joining, parking, sleeping and being preempted.
pub fn churn_while(goes_on: impl Fn() -> bool + Sync) {
    let total = Mutex::new(0);
    on_threads(6, |_| {
        while goes_on() {
            let (sender, receiver) = mpsc::sync_channel(0);
            let child = thread::spawn(move || (0..5).for_each(|n| sender.send(n).unwrap()));
            *total.lock().unwrap() += receiver.iter().sum::<u32>();
            child.join().unwrap();
            thread::sleep(Duration::from_micros(20));
            compute_for(50);
        }
    });
    assert_eq!(total.into_inner().unwrap() % 10, 0);
}

#[test]
fn a_handler_may_interrupt_the_runtime_anywhere_to_write_post_and_wake() {
    const SIGNALS: usize = 3_000;
    static PIPE: AtomicI32 = AtomicI32::new(0);
    static WAKES: AtomicU32 = AtomicU32::new(0);
    static mut POSTS: libc::sem_t = unsafe { std::mem::zeroed() };
    fn futex(operation: c_int, value: u32) {
        let operation = operation | libc::FUTEX_PRIVATE_FLAG;
        unsafe { libc::syscall(libc::SYS_futex, &WAKES, operation, value, 0usize) };
    }
    extern "C" fn report(_: c_int) {
        if CAUGHT.fetch_add(1, SeqCst) < SIGNALS {
            unsafe {
                let errno = *libc::__errno_location();
                assert_eq!(libc::write(PIPE.load(SeqCst), b"x".as_ptr().cast(), 1), 1);
                libc::sem_post(&raw mut POSTS);
                WAKES.fetch_add(1, SeqCst);
                futex(libc::FUTEX_WAKE, 1);
                *libc::__errno_location() = errno;
            }
        }
    }
    /// OS threads that have just offered to take a signal on their alternate stack, or zeros.
    static OFFERS: [AtomicI32; 16] = [const { AtomicI32::new(0) }; 16];
    fn offer_alternate_stack() {
        thread_local!(static STACK: OnceCell<SignalStack> = const { OnceCell::new() });
        if !thread::is_green() {
            STACK.with(|stack| _ = stack.get_or_init(signal_stack::install));
        }
        let os_thread = unsafe { libc::gettid() };
        OFFERS[os_thread as usize % OFFERS.len()].store(os_thread, SeqCst);
    }
    let goes_on = || CAUGHT.load(SeqCst) < SIGNALS;
    let send_signals = move || {
        for signal in [SIGUSR1, SIGALRM].into_iter().cycle().take_while(|_| goes_on()) {
            for task in std::fs::read_dir("/proc/self/task").unwrap().flatten() {
                send(task.file_name().to_str().unwrap().parse().unwrap(), signal);
            }
            let offers = OFFERS.iter().map(|offer| offer.swap(0, SeqCst));
            offers.filter(|&id| id != 0).for_each(|id| send(id, SIGUSR2));
            std::thread::sleep(Duration::from_micros(30));
        }
    };
    with_alarms_on_workers("only").passes(|| {
        let (reader, writer) = io::pipe().unwrap();
        PIPE.store(writer.as_raw_fd(), SeqCst);
        unsafe { libc::sem_init(&raw mut POSTS, 0, 0) };
        let sender = std::thread::spawn(send_signals);
        for (signal, flags) in [(SIGUSR1, 0), (SIGUSR2, libc::SA_ONSTACK), (SIGALRM, 0)] {
            install(signal, address(report), flags | libc::SA_RESTART);
            unblock(signal);
        }
        on_workers(2, || {
            on_threads(4, |role| match role {
                0 => (0..SIGNALS).for_each(|_| {
                    offer_alternate_stack();
                    (&reader).read_exact(&mut [0]).unwrap();
                }),
                1 => (0..SIGNALS).for_each(|_| {
                    offer_alternate_stack();
                    while unsafe { libc::sem_wait(&raw mut POSTS) } != 0 {}
                }),
                2 => std::iter::repeat_with(|| WAKES.load(SeqCst))
                    .take_while(|&seen| seen < SIGNALS as u32)
                    .for_each(|seen| {
                        offer_alternate_stack();
                        futex(libc::FUTEX_WAIT, seen);
                    }),
                _ => churn_while(|| {
                    offer_alternate_stack();
                    goes_on()
                }),
            });
        });
        sender.join().unwrap();
    });
}

#[test]
fn a_handler_on_an_os_thread_can_wait_for_the_green_thread_that_it_unparks() {
    static GREEN: std::sync::OnceLock<thread::Thread> = std::sync::OnceLock::new();
    static ANSWERS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn ask_and_wait(_: c_int) {
        let asked = CAUGHT.fetch_add(1, SeqCst) + 1;
        GREEN.get().unwrap().unpark();
        while ANSWERS.load(SeqCst) < asked {}
    }
    if !green_only() {
        return;
    }
    isolated(|| {
        let green = thread::spawn(|| {
            assert!(thread::is_green());
            loop {
                thread::park();
                ANSWERS.store(CAUGHT.load(SeqCst), SeqCst);
            }
        });
        GREEN.set(green.thread().clone()).unwrap();
        install(SIGUSR1, address(ask_and_wait), 0);
        let own = unsafe { libc::gettid() };
        let sender = std::thread::spawn(move || {
            while ANSWERS.load(SeqCst) < 300 {
                send(own, SIGUSR1);
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        // Most of this loop is inside the runtime.
        let me = thread::current();
        while !sender.is_finished() {
            me.unpark();
        }
    });
}

/// `call` sleeps briefly, in a way that any handled signal would break.
fn is_never_interrupted(call: impl Fn() -> c_int + Sync) {
    beside_spinners(1, || {
        for round in 0..if thread::is_green() { 400 } else { 10 } {
            compute_until_preemption_is_near(round);
            assert_eq!(call(), 0, "in round {round}: {}", io::Error::last_os_error());
        }
    });
}

const MOMENT: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 60_000 };

#[test]
fn preemption_never_interrupts_select() {
    is_never_interrupted(|| unsafe {
        let mut timeout = libc::timeval { tv_sec: 0, tv_usec: 60 };
        libc::select(0, null_mut(), null_mut(), null_mut(), &mut timeout)
    });
}

#[test]
fn preemption_never_interrupts_a_call_that_blocks_its_worker() {
    is_never_interrupted(|| {
        unsafe { libc::sigtimedwait(&only(SIGUSR1), null_mut(), &MOMENT) };
        io::Error::last_os_error().raw_os_error().unwrap() - libc::EAGAIN
    });
    is_never_interrupted(|| {
        thread::blocking(|| unsafe { libc::syscall(libc::SYS_nanosleep, &MOMENT, 0usize) as c_int })
    });
}

#[test]
fn preemption_never_interrupts_ppoll() {
    is_never_interrupted(|| unsafe { libc::ppoll(null_mut(), 0, &MOMENT, null()) });
}

#[test]
fn preemption_never_interrupts_usleep() {
    is_never_interrupted(|| unsafe { libc::usleep(60) });
}

#[test]
fn preemption_never_interrupts_epoll_wait() {
    let epoll = unsafe { libc::epoll_create1(libc::EPOLL_CLOEXEC) };
    is_never_interrupted(|| unsafe { libc::epoll_wait(epoll, &mut std::mem::zeroed(), 1, 1) });
    unsafe { libc::close(epoll) };
}
