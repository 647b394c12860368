//! End-to-end tests, through the command.
//!
//! Those marked `#[ignore]` need the captures in `../shared`, or tools beyond Rust. `.ci/run` runs them too.

mod captures;
mod damage;
mod graphs;
mod independent;
mod irig_b;
mod manual;
mod range;
mod support;
mod usage;
