//! A folder a format: its constants, its framer and its deframer.

pub mod id1;
pub mod irig_b;
