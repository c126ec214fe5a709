//! Cheap, preemptive green threads behind the API of `std::thread`.
//!
//! Change `std::thread` to `fescue::thread`, and ordinary blocking code, its libraries included,
//! runs on threads that start in a fraction of a microsecond and scale to a million.
//!
//! ```
//! use fescue::{sync::Mutex, thread};
//! # if !fescue::backend().unwrap().is_green() { return }
//!
//! let total = Mutex::new(0u64);
//! thread::scope(|s| {
//!     for i in 0..100_000 {
//!         let total = &total;
//!         s.spawn(move || *total.lock().unwrap() += i);
//!     }
//! });
//! assert_eq!(total.into_inner().unwrap(), 4_999_950_000);
//! ```
//!
//! | Module | For |
//! |---|---|
//! | [`thread`] | spawning, joining, sleeping and priorities |
//! | [`sync`] | locks, channels and collections |
//! | [`park`] | building locks of your own |
//! | [`inspect`] | thread dumps, deadlock reports and timelines |
//! | [`explore`] | testing under every schedule |
//! | [`Runtime`] | choosing the workers and the slice |

#[doc(inline)]
pub use fescue_runtime::{
    Backend, Runtime, RuntimeBuilder, backend, explore, inspect, park, thread,
};
#[doc(inline)]
pub use fescue_sync as sync;

/// Makes every Rust sample in the README and the manual a test.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($name:ident $path:literal)*) => {$(
            #[doc = include_str!(concat!("../", $path))]
            mod $name {}
        )*};
    }

    pages! {
        readme "README.md"
        choosing_a_primitive "docs/choosing-a-primitive.md"
        compatibility "docs/compatibility.md"
        configuration "docs/configuration.md"
        debugging "docs/debugging.md"
        demos "docs/demos.md"
        exploring "docs/exploring.md"
        guide "docs/guide.md"
        networking "docs/networking.md"
    }
}
