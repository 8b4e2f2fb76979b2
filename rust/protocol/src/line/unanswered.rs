//! Unanswered requests: those that were given up on, whose replies may still come.
//!
//! A unit answers in the order it was asked. So when a reply comes, it answers the pending request
//! or one of the unanswered ones that it matches, and no older one can be answered any more. A
//! reply that matches none clears them all. A *fence* is a harmless request that gets such a reply.
//!
//! That order does not hold between two devices whose replies look the same: they name no unit, or
//! the same one. A reply that may be the other's counts only once this one has answered a fence,
//! with no surplus reply before it. If the fence's reply may be the other's too, the fence is sent
//! until more replies have come than the other has left to send.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::UnitId;
use crate::framing::Frame;
use crate::{Nanos, Request, SECOND};

/// How long a late reply may still come, and pass for another device's.
const SHARED_WINDOW: Nanos = 10 * SECOND;
/// How many of an entry's requests are told apart.
const MOST_PLACES: usize = 32;

/// Unanswered requests whose replies have one shape. That bounds the number of entries.
struct Entry {
    request: Arc<Request>,
    /// Their places in the order of asking, oldest first. Past `MOST_PLACES`, the oldest are one
    /// range, each place of which counts as a request.
    places: VecDeque<RangeInclusive<u64>>,
    /// When each was given up, back to one window before the newest.
    times: VecDeque<Nanos>,
}

impl Entry {
    fn first(&self) -> u64 {
        *self.places[0].start()
    }

    fn last(&self) -> u64 {
        *self.places[self.places.len() - 1].end()
    }

    fn add_place(&mut self, place: u64) {
        if self.places.len() == MOST_PLACES {
            self.places[1] = self.first()..=*self.places[1].end();
            self.places.pop_front();
        }
        self.places.push_back(place..=place);
    }

    fn clear_through(&mut self, place: u64) {
        self.places.retain(|range| *range.end() > place);
        if let Some(oldest) = self.places.front_mut() {
            *oldest = (place + 1).max(*oldest.start())..=*oldest.end();
        }
    }

    fn count_recent(&self, now: Nanos) -> usize {
        self.times.len() - self.times.partition_point(|at| at + SHARED_WINDOW <= now)
    }
}

#[derive(Default)]
pub(super) struct Unanswered {
    entries: Vec<Entry>,
    count: u64,
}

impl Unanswered {
    pub(super) fn add(&mut self, request: &Arc<Request>, now: Nanos) {
        self.count += 1;
        let last = self.count;
        match self.entries.iter_mut().find(|entry| entry.request.resembles(request)) {
            Some(entry) => {
                entry.times.drain(..entry.times.len() - entry.count_recent(now));
                entry.times.push_back(now);
                entry.add_place(last);
            }
            None => {
                let (request, times) = (request.clone(), [now].into());
                self.entries.push(Entry { request, places: [last..=last].into(), times });
            }
        }
    }

    /// Whether a late reply could be taken for the normal reply to `request`.
    pub(super) fn blocks(&self, request: &Request) -> bool {
        self.like(request).is_some()
    }

    /// Takes note of a reply from `unit`, and says whether it may have been a late one.
    pub(super) fn note_reply(&mut self, unit: UnitId, frame: Frame<'_>) -> bool {
        let theirs = self.entries.iter().filter(|entry| entry.request.id == unit);
        let oldest = theirs.filter(|entry| entry.request.may_match(frame)).map(Entry::first).min();
        let cleared = oldest.unwrap_or(u64::MAX);
        self.entries.retain_mut(|entry| {
            if entry.request.id == unit {
                entry.clear_through(cleared);
            }
            !entry.places.is_empty()
        });
        oldest.is_some()
    }

    /// Whether `frame` may be a late reply from `unit`.
    pub(super) fn may_be_own(&self, unit: UnitId, frame: Frame<'_>) -> bool {
        self.requests().any(|request| request.id == unit && request.may_match(frame))
    }

    /// How many late replies like `frame` may still come from other devices than `unit`.
    pub(super) fn count_others(&self, unit: UnitId, frame: Frame<'_>, now: Nanos) -> usize {
        let others = self.entries.iter().filter(|entry| entry.request.id != unit);
        others.filter(|entry| entry.request.may_match(frame)).map(|e| e.count_recent(now)).sum()
    }

    /// The requests whose replies may still pass for another device's.
    pub(super) fn recent(&self, now: Nanos) -> impl Iterator<Item = &Arc<Request>> {
        self.entries.iter().filter(move |entry| entry.count_recent(now) > 0).map(|e| &e.request)
    }

    pub(super) fn requests(&self) -> impl Iterator<Item = &Arc<Request>> {
        self.entries.iter().map(|entry| &entry.request)
    }

    /// The unit whose late reply `frame` may be.
    pub(super) fn late_sender(&self, frame: Frame<'_>) -> Option<UnitId> {
        self.requests().find(|request| request.may_match(frame)).map(|request| request.id)
    }

    /// Those of `fences` whose answer would clear the way for `request`, or else the one that
    /// would clear the most.
    pub(super) fn useful(&self, request: &Request, fences: Vec<Arc<Request>>) -> Vec<Arc<Request>> {
        let clears = |fence: &Arc<Request>| self.like(fence).map_or(u64::MAX, Entry::first);
        let needed = self.like(request).map_or(0, Entry::last);
        let (useful, rest): (Vec<_>, Vec<_>) = fences
            .into_iter()
            .filter(|fence| !fence.resembles(request))
            .partition(|fence| clears(fence) > needed);
        if useful.is_empty() {
            rest.into_iter().max_by_key(clears).into_iter().collect()
        } else {
            useful
        }
    }

    fn like(&self, request: &Request) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.request.resembles(request))
    }
}
