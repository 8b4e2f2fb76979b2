//! When a consumer of records offers its core to other threads: only while it keeps up.
//!
//! Linux lets a thread run for milliseconds before one that has just woken gets its core. Where
//! cores are few, the ports would wait that long for the wire thread.

use std::sync::Arc;

use kisanbus_protocol::{MILLISECOND, Nanos};
use kisanbus_wire::{Stamped, now};

/// What is done between two offers.
pub const RECORDS_BETWEEN: usize = 16;
pub const VALUES_BETWEEN: usize = 3000;
/// A consumer has fallen behind once the newest of its records is this old.
pub const OUTPUT_LAG: Nanos = 80 * MILLISECOND;
const APPLICATION_LAG: Nanos = 20 * MILLISECOND;
/// An event loop has other tasks, which wait until it is through the batch.
const APPLICATION_BATCH: Nanos = 4 * MILLISECOND;

/// The offers during one batch.
#[derive(Clone, Copy)]
pub struct Offers {
    until: Nanos,
}

impl Offers {
    pub fn of_output(records: &[Arc<Stamped>], most_lag: Nanos) -> Offers {
        Offers { until: records.last().map_or(0, |newest| newest.record.at + most_lag) }
    }

    pub fn of_application(records: &[Arc<Stamped>]) -> Offers {
        let until = Offers::of_output(records, APPLICATION_LAG).until;
        Offers { until: until.min(now() + APPLICATION_BATCH) }
    }

    pub fn are_open(self) -> bool {
        cfg!(target_os = "linux") && now() < self.until
    }

    pub fn offer_core(self) {
        if self.are_open() {
            std::thread::yield_now();
        }
    }
}
