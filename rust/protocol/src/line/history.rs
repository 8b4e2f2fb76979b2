//! A unit's recent replies, kept to tell whether a new one could be a repeat of an old one.

use std::collections::VecDeque;

use rapidhash::v3::{RapidSecrets, rapidhash_v3_seeded};

use super::UnitId;
use crate::framing::{Frame, Framing, UnitOptions};
use crate::{MILLISECOND, Nanos, Request, SECOND};

/// How many different replies, and how many requests, are remembered.
const MOST_REPLIES: usize = 256;
const MOST_REQUESTS: usize = 1024;
/// How many times a request must have had the same similarity before that is expected of it.
const STEADY_STREAK: u8 = 2;
const RECENT: Nanos = 2 * SECOND;
/// For how long a unit that has repeated a reply is expected to do so again.
const REPEAT_MEMORY: Nanos = 3600 * SECOND;
/// Stands for the request of a reply that was not used.
const UNKNOWN: u16 = 0;

/// How a reply compares with the earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Similarity {
    New,
    /// Equal to this request's last reply.
    Unchanged,
    /// The same, but the unit has been written to since, or this is a write.
    UnchangedByWrite,
    /// Equal to an older reply to this request, and to no other's.
    Earlier,
    /// Changed to what this other request has just changed to.
    Follows(u16),
    /// Equal to some other reply to another request.
    Foreign,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Comparison {
    pub(super) similarity: Similarity,
    /// Another request has had this reply.
    pub(super) shared: bool,
    /// The request's replies have had one similarity for a while, and this one has it too, or not.
    pub(super) usual: bool,
    pub(super) unusual: bool,
    /// It came sooner than this request's replies do, as a repeat mostly does.
    pub(super) early: bool,
    /// The request was last answered only a moment ago.
    pub(super) recent: bool,
    /// The request has had several replies, and none in common with those that have had this one.
    pub(super) first_in_common: bool,
    request: u64,
    next: Last,
}

/// A reply, in eight bytes, since a large site keeps millions: 48 bits of its fingerprint, a bit
/// that is set once the unit has been written to since, and its request's number.
#[derive(Clone, Copy)]
struct Entry(u64);

impl Entry {
    const WRITTEN_SINCE: u64 = 1 << 15;
    const REQUEST: u64 = Entry::WRITTEN_SINCE - 1;

    fn new(reply: u64, request: u16) -> Entry {
        Entry(reply >> 16 << 16 | u64::from(request))
    }

    fn is(self, reply: u64) -> bool {
        (self.0 ^ reply) >> 16 == 0
    }

    fn request(self) -> u16 {
        (self.0 & Entry::REQUEST) as u16
    }
}

#[derive(Clone, Copy, Debug)]
struct Last {
    /// Stands for the request in its entries.
    number: u16,
    reply: u64,
    writes: u32,
    at: Nanos,
    similarity: Similarity,
    streak: u8,
    /// How many replies the request has had.
    replies: u8,
    /// A bit for each other request that had one of them, by its number modulo 32.
    in_common: u32,
    fastest: Nanos,
}

#[derive(Default)]
pub(super) struct History {
    replies: VecDeque<Entry>,
    /// By the request's hash, in order.
    last: Vec<(u64, Last)>,
    writes: u32,
    /// The device that it was last used for.
    unit: UnitId,
    /// When a reply was last seen to come twice.
    pub(super) repeated_at: Option<Nanos>,
}

/// The first is for all of NuDAM, where many replies carry no address. The rest are by the unit
/// that replies name, so devices that answer under one unit share one.
#[derive(Default)]
pub(super) struct Histories(Vec<History>);

impl Histories {
    /// `framing` is the bus's.
    pub(super) fn of(&mut self, unit: UnitId, framing: Framing) -> &mut History {
        let index = index_of(unit, framing);
        if index >= self.0.len() {
            self.0.resize_with(index + 1, History::default);
        }
        self.0[index].unit = unit;
        &mut self.0[index]
    }

    pub(super) fn get(&self, unit: UnitId, framing: Framing) -> Option<&History> {
        self.0.get(index_of(unit, framing))
    }

    pub(super) fn sender_of(&self, reply: u64) -> Option<UnitId> {
        self.0.iter().find(|history| history.has(reply)).map(|history| history.unit)
    }
}

fn index_of(unit: UnitId, framing: Framing) -> usize {
    let is_nudam = UnitOptions::of(unit).framing.unwrap_or(framing) == Framing::Nudam;
    if is_nudam { 0 } else { 1 + usize::from(UnitOptions::sender(unit)) }
}

fn hash(number: u64, bytes: &[u8]) -> u64 {
    rapidhash_v3_seeded(bytes, &RapidSecrets::seed_cpp(number))
}

pub(super) fn fingerprint(frame: Frame<'_>) -> u64 {
    hash(frame.unit.into(), frame.body)
}

impl Comparison {
    pub(super) fn is_ordinary(&self) -> bool {
        self.usual && self.recent && !self.early
    }

    /// Whether it looks like the reply to another request, and has not always done so.
    pub(super) fn is_foreign(&self) -> bool {
        match self.similarity {
            Similarity::Foreign => true,
            Similarity::Follows(_) => self.early || !self.usual,
            _ => false,
        }
    }

    /// Whether it could be a repeat or, `after_repeat`, the reply that one took the place of.
    pub(super) fn could_be_displaced(&self, after_repeat: bool) -> bool {
        match self.similarity {
            Similarity::New => after_repeat && (self.early || !self.usual),
            Similarity::Unchanged => self.unusual || self.early,
            _ => true,
        }
    }
}

impl History {
    pub(super) fn prefetch(&self) {
        let (older, newer) = self.replies.as_slices();
        super::prefetch(&self.last[..self.last.len().min(8)]);
        super::prefetch(older);
        super::prefetch(newer);
    }

    fn find(&self, request: u64) -> Result<usize, usize> {
        self.last.binary_search_by_key(&request, |last| last.0)
    }

    pub(super) fn is_known_to_repeat(&self, now: Nanos) -> bool {
        self.repeated_at.is_some_and(|at| now < at + REPEAT_MEMORY)
    }

    pub(super) fn compare(
        &self,
        now: Nanos,
        request: &Request,
        reply: u64,
        latency: Nanos,
    ) -> Comparison {
        let writes = self.writes.wrapping_add(request.is_write().into());
        // Writes that get the same confirmation count as one request.
        let confirmation = reply.to_be_bytes();
        let request =
            hash(request.id, if request.is_write() { &confirmation } else { &request.body });
        let last = self.find(request).ok().map(|index| &self.last[index].1);
        let (mut own, mut other, mut in_common) = (false, None, 0);
        for entry in self.replies.iter().filter(|entry| entry.is(reply)) {
            let is_current = writes == self.writes && entry.0 & Entry::WRITTEN_SINCE == 0;
            let is_own = last.is_some_and(|last| last.number == entry.request());
            in_common |= u32::from(!is_own && entry.request() != UNKNOWN) << (entry.request() % 32);
            if is_current && is_own {
                own = true;
            } else {
                other.get_or_insert(entry.request());
            }
        }
        let has_changed_to_it = |other: u16| {
            let last = self.last.iter().map(|last| &last.1).find(|last| last.number == other);
            last.is_some_and(|last| last.reply == reply && last.similarity == Similarity::New)
        };
        let similarity = match (last.filter(|last| last.reply == reply), other) {
            (Some(last), _) if last.writes == writes => Similarity::Unchanged,
            (Some(_), _) => Similarity::UnchangedByWrite,
            (None, Some(other)) if has_changed_to_it(other) => Similarity::Follows(other),
            (None, Some(_)) => Similarity::Foreign,
            (None, None) if own => Similarity::Earlier,
            (None, None) => Similarity::New,
        };
        let alike = last.filter(|last| last.similarity == similarity);
        let streak = alike.map_or(0, |last| last.streak.saturating_add(1));
        let fastest = last.map_or(latency, |last| last.fastest + last.fastest / 256);
        let (replies, had_in_common) = last.map_or((0, 0), |last| (last.replies, last.in_common));
        Comparison {
            similarity,
            shared: other.is_some(),
            usual: streak >= STEADY_STREAK
                && !matches!(similarity, Similarity::Earlier | Similarity::Foreign),
            unusual: streak == 0 && last.is_some_and(|last| last.streak >= STEADY_STREAK),
            early: latency + (fastest / 8).max(MILLISECOND / 2) < fastest,
            recent: last.is_some_and(|last| now < last.at + RECENT),
            first_in_common: in_common != 0
                && in_common & had_in_common == 0
                && replies > STEADY_STREAK,
            request,
            next: Last {
                number: UNKNOWN,
                reply,
                writes,
                at: now,
                similarity,
                streak,
                replies: replies.saturating_add(1),
                in_common: in_common | had_in_common,
                fastest: fastest.min(latency),
            },
        }
    }

    /// Remembers a reply that was taken for its request's.
    pub(super) fn add(&mut self, comparison: &Comparison) {
        let Comparison { request, mut next, .. } = *comparison;
        if self.last.len() >= MOST_REQUESTS && self.find(request).is_err() {
            self.forget_requests();
        }
        match self.find(request) {
            Ok(index) => {
                next.number = self.last[index].1.number;
                self.last[index].1 = next;
            }
            Err(index) => {
                next.number = self.last.len() as u16 + 1;
                self.last.reserve_exact(self.last.is_empty().into());
                self.last.insert(index, (request, next));
            }
        }
        if std::mem::replace(&mut self.writes, next.writes) != next.writes {
            self.replies.iter_mut().for_each(|entry| entry.0 |= Entry::WRITTEN_SINCE);
        }
        if next.similarity != Similarity::New {
            let replaced = |entry: &Entry| [next.number, UNKNOWN].contains(&entry.request());
            self.replies.retain(|entry| !entry.is(next.reply) || !replaced(entry));
        }
        self.push(next.number, next.reply);
    }

    /// Remembers a reply that was not used. It can come again like any other.
    pub(super) fn add_unused(&mut self, reply: u64) {
        if !self.has(reply) {
            self.push(UNKNOWN, reply);
        }
    }

    fn has(&self, reply: u64) -> bool {
        self.replies.iter().any(|entry| entry.is(reply))
    }

    /// Replies may have been taken for the wrong requests, so nothing is expected of any.
    pub(super) fn forget_requests(&mut self) {
        self.last.clear();
        self.replies.iter_mut().for_each(|entry| entry.0 &= !Entry::REQUEST);
    }

    fn push(&mut self, request: u16, reply: u64) {
        if self.replies.len() == MOST_REPLIES {
            self.replies.pop_front();
        }
        self.replies.push_back(Entry::new(reply, request));
    }
}
