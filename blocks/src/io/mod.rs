//! The two ends of a run: captures and devices, and the output with its account.
//!
//! May use: `base`.

pub mod capture;
pub mod live;
pub mod output;
