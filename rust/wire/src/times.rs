//! When the thread must next look at each line.

use std::collections::BTreeSet;

use kisanbus_protocol::{MILLISECOND, NEVER, Nanos};

/// Times that lie this close to the first are served together, at the last of them. Waking for each
/// would cost more than its work does. A time with none close after it is not delayed.
const SLACK: Nanos = MILLISECOND / 4;

/// A line may also be here with a time that it no longer wants.
#[derive(Default)]
pub(crate) struct Times(BTreeSet<(Nanos, usize)>);

impl Times {
    pub(crate) fn change(&mut self, index: usize, from: Nanos, to: Nanos) {
        if from != to && from != NEVER {
            self.0.remove(&(from, index));
        }
        if from != to && to != NEVER {
            self.0.insert((to, index));
        }
    }

    pub(crate) fn next(&self) -> Nanos {
        let Some(&(first, _)) = self.0.first() else { return NEVER };
        let mut close = self.0.range(..(first.saturating_add(SLACK), 0));
        close.next_back().map_or(first, |last| last.0)
    }

    /// Takes the times that have come, each with its line, but none before [`next`](Self::next).
    pub(crate) fn take_due(&mut self, now: Nanos) -> impl Iterator<Item = (Nanos, usize)> {
        let has_come = self.next() <= now;
        std::iter::from_fn(move || {
            self.0.first().filter(|first| has_come && first.0 <= now)?;
            self.0.pop_first()
        })
    }
}
