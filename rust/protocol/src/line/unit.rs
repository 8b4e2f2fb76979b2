//! What a line remembers of each unit.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::{Policy, UnitStats};
use crate::{Nanos, Request};

#[derive(Default)]
pub(super) struct Unit {
    pub(super) number: u8,
    pub(super) policy: Policy,
    pub(super) stats: UnitStats,
    /// Transactions in a row with no sign of life.
    pub(super) misses: u32,
    /// A whole scan went unanswered, which is time enough for it to have been replaced.
    pub(super) was_away: bool,
    pub(super) absence: Option<Absence>,
    /// Its standing scans wait. `unverified` also keeps it out of sync rounds.
    pub(super) held: bool,
    pub(super) unverified: bool,
    /// Counts holds, so that a scan begun before one is not recorded after it.
    pub(super) epoch: u32,
    pub(super) verifications: u32,
    /// Counts fences that failed, so that the next is another.
    pub(super) fence_turn: usize,
    pub(super) answered_at: Option<Nanos>,
    /// Kept only where a reply can come twice.
    pub(super) last_reply: Vec<u8>,
}

/// A unit that is offline.
pub(super) struct Absence {
    /// The request that it last failed, from which its probes are derived.
    pub(super) request: Arc<Request>,
    pub(super) probes: u32,
    pub(super) probe_at: Nanos,
    /// It has been heard late, so its next probe gets the whole timeout.
    pub(super) slow: bool,
}

impl Unit {
    pub(super) fn hold(&mut self) {
        self.held = true;
        self.epoch = self.epoch.wrapping_add(1);
    }

    pub(super) fn is_finished(&self) -> bool {
        self.policy.quota.is_some_and(|quota| self.stats.scans >= quota)
    }
}

/// Indexed by unit number, once [`ensure`](Self::ensure) has been called for it.
pub(super) struct Units {
    units: Vec<Unit>,
    places: [u8; 256],
}

impl Units {
    pub(super) fn new() -> Units {
        Units { units: Vec::new(), places: [0; 256] }
    }

    pub(super) fn get_mut(&mut self, number: u8) -> Option<&mut Unit> {
        let place = usize::from(self.places[usize::from(number)]);
        self.units.get_mut(place).filter(|unit| unit.number == number)
    }

    pub(super) fn ensure(&mut self, number: u8, policy: &Policy) -> &mut Unit {
        if self.get_mut(number).is_none() {
            self.places[usize::from(number)] = self.units.len() as u8;
            self.units.push(Unit { number, policy: policy.clone(), ..Unit::default() });
        }
        &mut self[number]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Unit> {
        self.units.iter()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Unit> {
        self.units.iter_mut()
    }
}

impl Index<u8> for Units {
    type Output = Unit;

    fn index(&self, number: u8) -> &Unit {
        &self.units[usize::from(self.places[usize::from(number)])]
    }
}

impl IndexMut<u8> for Units {
    fn index_mut(&mut self, number: u8) -> &mut Unit {
        &mut self.units[usize::from(self.places[usize::from(number)])]
    }
}
