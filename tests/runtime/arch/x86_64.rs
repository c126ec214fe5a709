//! The registers of x86-64.

use std::arch::asm;
use std::sync::atomic::Ordering::SeqCst;

use fescue::thread;
use testkit::{on_runtime, runtime};

use super::all_hold_at_once;

/// Leaves the flags alone, and uses only rcx and rdi.
macro_rules! rendezvous {
    () => {
        "mov rcx, -1
         pushfq
         lock xadd [rdi], rcx
         popfq
         7: mov rcx, [rdi]
         jrcxz 8f
         jmp 7b
         8:"
    };
}

#[test]
fn general_registers_survive() {
    all_hold_at_once(|seed, missing| {
        let before: [u64; 11] = std::array::from_fn(|i| seed + i as u64);
        let mut r = before;
        unsafe {
            asm!(
                rendezvous!(),
                in("rdi") missing, out("rcx") _,
                inout("rax") r[0], inout("rdx") r[1], inout("rsi") r[2], inout("r8") r[3],
                inout("r9") r[4], inout("r10") r[5], inout("r11") r[6], inout("r12") r[7],
                inout("r13") r[8], inout("r14") r[9], inout("r15") r[10],
            );
        }
        assert_eq!(r, before);
    });
}

#[test]
fn flags_survive() {
    // Carry, parity, adjust, zero, sign, direction and overflow.
    const FLAGS: u64 = 0xcd5;
    all_hold_at_once(|seed, missing| {
        let wanted = seed.wrapping_mul(0x9e37_79b9) >> 20 & FLAGS;
        let found: u64;
        unsafe {
            asm!(
                "push rax", "popfq", rendezvous!(), "pushfq", "pop rax", "cld",
                in("rdi") missing, out("rcx") _, inout("rax") wanted => found,
            );
        }
        assert_eq!(found & FLAGS, wanted);
    });
}

#[test]
fn the_red_zone_survives() {
    all_hold_at_once(|seed, missing| {
        let damage: u64;
        unsafe {
            asm!(
                ".irp i, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16", "mov [rsp - 8 * \\i], rsi", ".endr",
                "lock dec qword ptr [rdi]",
                "7: cmp qword ptr [rdi], 0", "jne 7b",
                "xor eax, eax",
                ".irp i, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16",
                "mov rcx, [rsp - 8 * \\i]", "xor rcx, rsi", "or rax, rcx",
                ".endr",
                in("rdi") missing, in("rsi") seed, out("rcx") _, out("rax") damage,
            );
        }
        assert_eq!(damage, 0);
    });
}

macro_rules! vectors_survive {
    ($move:literal, $register:literal, $bytes:literal, $numbers:literal, $count:literal) => {
        all_hold_at_once(|seed, missing| {
            let before: [u64; $count * $bytes / 8] = std::array::from_fn(|i| seed ^ i as u64);
            let mut after = [0; $count * $bytes / 8];
            unsafe {
                asm!(
                    concat!(".irp i, ", $numbers),
                    concat!($move, " ", $register, "\\i, [rsi + ", $bytes, " * \\i]"),
                    ".endr",
                    rendezvous!(),
                    concat!(".irp i, ", $numbers),
                    concat!($move, " [rdx + ", $bytes, " * \\i], ", $register, "\\i"),
                    ".endr",
                    in("rdi") missing, in("rsi") &before, in("rdx") &mut after, clobber_abi("C"),
                );
            }
            assert_eq!(after, before);
        })
    };
}

#[test]
fn the_widest_vector_registers_survive() {
    if is_x86_feature_detected!("avx512f") {
        vectors_survive!(
            "vmovdqu64",
            "zmm",
            64,
            "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            32
        );
    } else if is_x86_feature_detected!("avx") {
        vectors_survive!("vmovdqu", "ymm", 32, "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", 16);
    } else {
        vectors_survive!("movdqu", "xmm", 16, "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", 16);
    }
}

#[test]
fn a_full_x87_stack_survives() {
    all_hold_at_once(|seed, missing| {
        let before: [u64; 8] = std::array::from_fn(|i| (seed >> 8) + i as u64);
        let mut after = [0u64; 8];
        unsafe {
            asm!(
                ".irp i, 0,1,2,3,4,5,6,7", "fild qword ptr [rsi + 8 * \\i]", ".endr",
                rendezvous!(),
                ".irp i, 7,6,5,4,3,2,1,0", "fistp qword ptr [rdx + 8 * \\i]", ".endr",
                in("rdi") missing, in("rsi") &before, in("rdx") &mut after, clobber_abi("C"),
            );
        }
        assert_eq!(after, before);
    });
}

/// The rounding bits of SSE and of x87.
fn rounding() -> (u32, u16) {
    let (mut sse, mut x87) = (0u32, 0u16);
    unsafe { asm!("stmxcsr [{}]", "fnstcw [{}]", in(reg) &mut sse, in(reg) &mut x87) };
    (sse >> 13 & 3, x87 >> 10 & 3)
}

fn set_rounding(mode: u16) {
    let (sse, x87) = (0x1f80 | u32::from(mode) << 13, 0x037f | mode << 10);
    unsafe { asm!("ldmxcsr [{}]", "fldcw [{}]", in(reg) &sse, in(reg) &x87) };
}

#[test]
fn the_floating_point_mode_stays_with_its_thread_and_is_inherited() {
    all_hold_at_once(|seed, missing| {
        let mode = (seed & 3) as u16;
        assert_eq!(rounding(), (0, 0));
        set_rounding(mode);
        missing.fetch_sub(1, SeqCst);
        while missing.load(SeqCst) > 0 {}
        assert_eq!(rounding(), (mode.into(), mode));
        thread::yield_now();
        assert_eq!(rounding(), (mode.into(), mode));
        assert_eq!(thread::spawn(rounding).join().unwrap(), (mode.into(), mode));
    });
}

#[test]
fn x87_flags_stay_with_their_thread_across_a_park() {
    const DIVISION_BY_ZERO: u16 = 4;
    let keep = |raises: bool| {
        for _ in 0..20 {
            let status: u16;
            unsafe {
                asm!("fnclex");
                if raises {
                    asm!("fld1", "fldz", "fdivp", "fstp st(0)", clobber_abi("C"));
                }
                thread::yield_now();
                asm!("fnstsw ax", out("ax") status);
            }
            assert_eq!(status & DIVISION_BY_ZERO != 0, raises);
        }
    };
    on_runtime(runtime(1), || {
        thread::scope(|s| (0..4).for_each(|i| drop(s.spawn(move || keep(i % 2 == 0)))))
    });
}
