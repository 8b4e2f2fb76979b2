//! Time in which the line wanted its driver, and the driver was busy with something else.
//!
//! A reply that waits in the port while the event loop is blocked is not a slow one. Several waits
//! are multiples of what a unit has cost the line, so that time must not be counted against it.

use crate::{MILLISECOND, Nanos};

/// Every timer is a little late.
const LEAST: Nanos = 2 * MILLISECOND;

#[derive(Default)]
pub(super) struct HoldUps {
    /// When the driver was asked to come back, until it has come later than that.
    wanted_at: Option<Nanos>,
    total: Nanos,
}

impl HoldUps {
    pub(super) fn expect_driver(&mut self, at: Nanos) {
        self.wanted_at = Some(at);
    }

    pub(super) fn note_driver(&mut self, now: Nanos) {
        self.total +=
            self.wanted_at.take_if(|at| now.saturating_sub(*at) > LEAST).map_or(0, |at| now - at);
    }

    /// A request went out later than the line had assumed, and its waits have moved with it.
    pub(super) fn note_late_write(&mut self, delay: Nanos) {
        if delay > LEAST {
            self.total += delay;
            self.wanted_at = self.wanted_at.map(|at| at.saturating_add(delay));
        }
    }

    /// For the requests that come with an earlier line's port, which have its totals.
    pub(super) fn inherit(&mut self, earlier: &HoldUps) {
        self.total = self.total.max(earlier.total);
    }

    /// All of them so far.
    pub(super) fn total(&self) -> Nanos {
        self.total
    }

    /// The time from `start` to `end`, without the hold-ups since their `total` at the start.
    pub(super) fn time_without(&self, start: Nanos, total: Nanos, end: Nanos) -> Nanos {
        end.saturating_sub(start + (self.total - total))
    }
}
