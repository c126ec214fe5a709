//! Cheap, preemptive green threads behind the API of `std::thread`.

#[doc(inline)]
pub use fescue_sync as sync;
