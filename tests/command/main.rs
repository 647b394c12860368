//! End-to-end tests, through the command.
//!
//! Those marked `#[ignore]` need the captures in `../shared`, or tools beyond Rust. `.ci/run` runs them too.

mod captures;
mod damage;
mod dcrsi;
mod detection;
mod graphs;
mod independent;
mod irig_b;
mod longitudinal;
mod manual;
mod range;
mod sectors;
mod support;
mod tracking;
mod usage;
