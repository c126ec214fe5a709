//! No thread holds up the rest: woken threads run soon, and busy ones still get their share.
//!
//! These tests count the units of work that went first, and never assert on the clock. They watch
//! from an OS thread, which can stop the busy threads even if the scheduler starves all others.

mod bound;
mod load;
mod shares;
