//! Counters.

use std::collections::BTreeMap;

use crate::{Fault, Nanos};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UnitStats {
    pub scans: u64,
    pub overruns: u64,
    pub late_scans: u64,
    pub transactions: u64,
    pub faults: BTreeMap<Fault, u64>,
    pub replies: u64,
    pub latency_total: Nanos,
    pub latency_max: Nanos,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LineStats {
    pub busy: Nanos,
    pub broadcasts: u64,
    pub junk_bytes: u64,
    pub stray_frames: u64,
    pub gap_violations: u64,
}
