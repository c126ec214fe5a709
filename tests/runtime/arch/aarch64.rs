//! The registers of aarch64.

use std::arch::{asm, is_aarch64_feature_detected};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fescue::thread;
use testkit::{Child, green_only, isolated, not_tested, on_lone_worker, on_runtime, runtime};

use super::all_hold_at_once;

/// Leaves the flags alone, and uses only x0, x1 and x2.
macro_rules! rendezvous {
    () => {
        "6: ldaxr x1, [x0]
         sub x1, x1, #1
         stlxr w2, x1, [x0]
         cbnz w2, 6b
         7: ldar x1, [x0]
         cbnz x1, 7b"
    };
}

#[test]
fn general_registers_survive() {
    all_hold_at_once(|seed, missing| {
        let before: [u64; 28] = std::array::from_fn(|i| seed + i as u64);
        let mut registers = before;
        unsafe {
            asm!(
                "stp x19, x29, [sp, #-32]!",
                "str x1, [sp, #16]",
                ".irp i, 3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30",
                "ldr x\\i, [x1, #8 * (\\i - 3)]",
                ".endr",
                rendezvous!(),
                "ldr x1, [sp, #16]",
                ".irp i, 3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30",
                "str x\\i, [x1, #8 * (\\i - 3)]",
                ".endr",
                "ldp x19, x29, [sp], #32",
                in("x0") missing, in("x1") &mut registers,
                out("x20") _, out("x21") _, out("x22") _, out("x23") _, out("x24") _,
                out("x25") _, out("x26") _, out("x27") _, out("x28") _, clobber_abi("C"),
            );
        }
        assert_eq!(registers, before);
    });
}

#[test]
fn flags_survive() {
    all_hold_at_once(|seed, missing| {
        let wanted = (seed & 15) << 28;
        let found: u64;
        unsafe {
            asm!(
                "msr nzcv, x3", rendezvous!(), "mrs x3, nzcv",
                in("x0") missing, out("x1") _, out("x2") _, inout("x3") wanted => found,
            );
        }
        assert_eq!(found, wanted);
    });
}

#[test]
fn neon_registers_survive() {
    all_hold_at_once(|seed, missing| {
        let before: [u64; 64] = std::array::from_fn(|i| seed ^ i as u64);
        let mut after = [0; 64];
        unsafe {
            asm!(
                ".irp i, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                "ldr q\\i, [x3, #16 * \\i]",
                ".endr",
                rendezvous!(),
                ".irp i, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                "str q\\i, [x4, #16 * \\i]",
                ".endr",
                in("x0") missing, in("x3") &before, in("x4") &mut after, clobber_abi("C"),
            );
        }
        assert_eq!(after, before);
    });
}

/// With the longest vectors, the kernel's frame overflows into its extra space.
#[test]
fn sve_registers_survive_at_the_shortest_and_the_longest_length() {
    const PR_SVE_SET_VL: i32 = 50;
    if !is_aarch64_feature_detected!("sve") {
        return not_tested("this machine has no SVE");
    }
    for wanted in [16, 256] {
        Child::new(wanted).passes(|| {
            let length = unsafe { libc::prctl(PR_SVE_SET_VL, wanted as usize) } as usize & 0xffff;
            all_hold_at_once(|seed, missing| {
                // The vectors, the predicates, and the first-fault register, whose set bits must be the lowest.
                let mut before = Vec::from_iter((0..34 * length).map(|i| (seed as usize + i * 7 + i / 256) as u8));
                before.extend((0..length / 8).map(|i| if i == 0 { (1 << (seed % 8)) - 1 } else { 0 }));
                let mut after = vec![0u8; before.len()];
                unsafe {
                    asm!(
                        ".arch_extension sve",
                        ".irp i, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                        "ldr z\\i, [x3]", "addvl x3, x3, #1",
                        ".endr",
                        "ldr p0, [x3, #16, mul vl]", "wrffr p0.b",
                        ".irp i, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "ldr p\\i, [x3, #\\i, mul vl]", ".endr",
                        rendezvous!(),
                        ".irp i, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                        "str z\\i, [x4]", "addvl x4, x4, #1",
                        ".endr",
                        ".irp i, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "str p\\i, [x4, #\\i, mul vl]", ".endr",
                        "rdffr p0.b", "str p0, [x4, #16, mul vl]",
                        in("x0") missing, in("x3") before.as_ptr(), in("x4") after.as_mut_ptr(), clobber_abi("C"),
                    );
                }
                assert!(after == before);
            });
        });
    }
}

/// The rounding mode, and the flags of the exceptions that have been raised.
fn floating_point() -> (u64, u64) {
    let (mode, flags): (u64, u64);
    unsafe { asm!("mrs {}, fpcr", "mrs {}, fpsr", out(reg) mode, out(reg) flags) };
    (mode >> 22 & 3, flags & 15)
}

#[test]
fn the_floating_point_mode_and_flags_stay_with_their_thread_and_are_inherited() {
    all_hold_at_once(|seed, missing| {
        let own = (seed & 3, seed & 15);
        assert_eq!(floating_point().0, 0);
        unsafe { asm!("msr fpcr, {}", "msr fpsr, {}", in(reg) own.0 << 22, in(reg) own.1) };
        missing.fetch_sub(1, SeqCst);
        while missing.load(SeqCst) > 0 {}
        assert_eq!(floating_point(), own);
        thread::yield_now();
        assert_eq!(floating_point(), own);
        assert_eq!(thread::spawn(floating_point).join().unwrap(), own);
    });
}

#[test]
fn a_preempted_thread_leaves_each_worker_its_own_signal_stack() {
    fn of_worker() -> (i32, usize) {
        let mut stack: libc::stack_t = unsafe { std::mem::zeroed() };
        // By instruction, since the hooks would answer for the green thread.
        thread::blocking(|| unsafe {
            asm!("svc #0", in("x8") libc::SYS_sigaltstack, in("x0") 0, in("x1") &mut stack, clobber_abi("C"));
            (libc::gettid(), stack.ss_sp as usize)
        })
    }
    if green_only() {
        let seen = std::sync::Mutex::new(std::collections::BTreeMap::new());
        all_hold_at_once(|_, missing| {
            missing.fetch_sub(1, SeqCst);
            while missing.load(SeqCst) > 0 {}
            let (worker, stack) = of_worker();
            assert_eq!(*seen.lock().unwrap().entry(worker).or_insert(stack), stack);
        });
    }
}

fn has_sme() -> bool {
    let has_it = unsafe { libc::getauxval(libc::AT_HWCAP2) } >> 23 & 1 != 0;
    if !has_it {
        not_tested("this machine has no SME");
    }
    has_it
}

#[test]
fn a_thread_that_uses_sme_is_not_preempted_and_a_message_says_why() {
    static OTHER_HAS_RUN: AtomicBool = AtomicBool::new(false);
    macro_rules! has_other_run_during {
        ($start:literal) => {{
            let (has_run, ticks_a_second): (u64, u64);
            unsafe {
                asm!("mrs {}, cntfrq_el0", out(reg) ticks_a_second);
                asm!(
                    ".arch_extension sme",
                    $start,
                    "strb wzr, [x0]",
                    "mrs x2, cntvct_el0", "add x1, x1, x2",
                    "2: mrs x2, cntvct_el0", "cmp x2, x1", "b.lo 2b",
                    "ldrb w0, [x0]",
                    "smstop",
                    inout("x0") OTHER_HAS_RUN.as_ptr() as u64 => has_run, in("x1") ticks_a_second / 5, clobber_abi("C"),
                );
            }
            has_run != 0
        }};
    }
    let body = || {
        on_runtime(runtime(1).max_spares(0), || {
            let other = thread::spawn(|| {
                while !thread::is_cancelled() {
                    OTHER_HAS_RUN.store(true, SeqCst)
                }
            });
            assert!(!has_other_run_during!("smstart sm") && !has_other_run_during!("smstart za"));
            other.thread().cancel();
        })
    };
    if green_only() && has_sme() {
        Child::new("sme").run(body, |ending| {
            ending.assert_passed();
            assert_eq!(ending.stderr.matches("cannot be preempted while it uses SME").count(), 1);
        });
    }
}

#[test]
fn a_dormant_matrix_is_saved_when_its_thread_yields() {
    extern "C" fn yield_now() {
        thread::yield_now();
    }
    let lend = |value: u8| {
        let (row, mut saved) = ([value; 256], [0u128; 16]);
        let request = [saved.as_mut_ptr() as usize, 1];
        let is_pending: usize;
        unsafe {
            asm!(
                ".arch_extension sme",
                "smstart za", "mov w12, #0", "ldr za[w12, 0], [x0]",
                "msr tpidr2_el0, x1",
                "bl {yield_now}",
                "mrs x0, tpidr2_el0", "msr tpidr2_el0, xzr", "smstop za",
                yield_now = sym yield_now,
                inout("x0") row.as_ptr() as usize => is_pending, in("x1") &request, clobber_abi("C"),
            );
        }
        (is_pending, saved[0])
    };
    if green_only() && has_sme() {
        // A spare could take the other thread, and the yield would then not switch.
        on_runtime(runtime(1).preemption(false).max_spares(0), || {
            thread::scope(|s| {
                let other = s.spawn(|| {
                    while !thread::is_cancelled() {
                        thread::yield_now()
                    }
                });
                let found = [1, 2].map(lend);
                other.thread().cancel();
                assert_eq!(found, [1, 2].map(|value| (0, u128::from_ne_bytes([value; 16]))));
            })
        });
    }
}

#[test]
fn green_threads_are_used_only_on_request() {
    let auto = |case: &str| Child::new(case).env("FESCUE_BACKEND", "auto");
    auto("asked")
        .passes(|| assert!(runtime(1).prefer_green().build().unwrap().run(thread::is_green)));
    auto("not asked").passes(|| {
        assert!(!thread::spawn(thread::is_green).join().unwrap());
        assert!(fescue::backend().unwrap().reason().contains("set FESCUE_BACKEND=green"));
        let error = runtime(1).prefer_green().build().unwrap_err();
        assert!(error.to_string().contains("before any other use"));
    });
}

#[test]
fn a_backtrace_passes_signed_return_addresses_and_a_preemption() {
    static SPINS: AtomicBool = AtomicBool::new(false);
    #[inline(never)]
    fn spins_in_a_leaf(is_done: &AtomicBool) {
        SPINS.store(true, SeqCst);
        while !is_done.load(SeqCst) {}
    }
    #[inline(never)]
    fn calls_the_leaf(is_done: &AtomicBool) -> bool {
        spins_in_a_leaf(is_done);
        std::hint::black_box(true)
    }
    const PR_PAC_GET_ENABLED_KEYS: i32 = 61;
    if is_aarch64_feature_detected!("paca")
        && unsafe { libc::prctl(PR_PAC_GET_ENABLED_KEYS, 0usize, 0usize, 0usize, 0usize) } < 0
    {
        return not_tested("this kernel cannot turn the checks of signatures off");
    } else if !green_only() {
        return;
    }
    isolated(|| {
        on_lone_worker(|| {
            let is_done = AtomicBool::new(false);
            thread::scope(|s| {
                s.spawn(|| calls_the_leaf(&is_done));
                while !SPINS.load(SeqCst) {
                    thread::sleep(Duration::from_millis(1));
                }
                let text = fescue::inspect::dump_with_backtraces().to_string();
                is_done.store(true, SeqCst);
                assert!(
                    text.contains("calls_the_leaf") && text.contains("outermost_frame"),
                    "{text}"
                );
            });
        })
    });
}
