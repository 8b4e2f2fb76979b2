//! The state machine of one bus.
//!
//! The caller says what to send, to which unit and when. The line's driver, native or portable,
//! runs one loop: [`receive`](Line::receive) whatever has come, [`advance`](Line::advance), write
//! [`outgoing`](Line::outgoing) and call [`sent`](Line::sent), collect records and notices, and
//! sleep until the time that `advance` gave.
//!
//! Invariants:
//! - Nothing is sent until the line has been quiet for t3.5.
//! - A reply counts only if it matches its request and no late reply to another could be it.
//! - A reply that could be a repeat of another request's counts only once no true one has followed.
//! - The port's settings change only while the line is quiet.
//! - A write that may have been carried out is sent again only if its unit's policy says so.
//! - Every ticket gets exactly one answer, unless it is cancelled.

mod changes;
mod deferred;
mod dispatch;
mod echo;
mod forwarded;
mod health;
mod heartbeats;
mod history;
mod hold_ups;
mod ids;
mod job;
mod latency;
mod listen;
mod matching;
mod mixed;
mod outcome;
mod overdue;
mod parity;
mod prefetch;
mod probes;
mod queues;
mod release;
mod repeats;
mod rounds;
mod scan;
mod schedule;
mod sequences;
mod settings;
mod stats;
mod symptom;
mod transmit;
mod unanswered;
mod unit;
mod withheld;

use std::sync::Arc;

use job::{Job, Transaction, Work};
pub(crate) use prefetch::prefetch_buffer;
pub use prefetch::{prefetch, prefetch_bytes, prefetch_shared};
pub use release::Hold;
pub use scan::{Failure, Key, Notice, Record, Round, Scan, Step, Ticket, UnitId};
pub use settings::{Medium, Policy, Settings};
pub use stats::{LineStats, UnitStats};
pub use symptom::Symptom;

use crate::framing::Receiver;
use crate::{Fault, NEVER, Nanos, Request};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum PortState {
    /// Work waits until then, in the hope that the port opens.
    Opening(Nanos),
    Open,
    #[default]
    Down,
}

/// A request that feeds a watchdog.
struct Feed {
    request: Arc<Request>,
    period: Nanos,
    due: Nanos,
}

/// The default has no port and does nothing.
#[derive(Default)]
pub struct Line {
    pub records: Vec<Record>,
    pub notices: Vec<Notice>,
    settings: Settings,
    /// The framing and the port's settings that are in use.
    wiring: mixed::Wiring,
    mixed: mixed::Mixed,
    port: PortState,
    connection: release::Connection,
    /// Nothing more is ever sent.
    retired: bool,
    units: unit::Units,
    stats: LineStats,
    health: health::Health,
    hold_ups: hold_ups::HoldUps,
    /// The slowest recent time from a request's end to its reply's start, if there has been one.
    slowest_reply: Option<Nanos>,

    queues: queues::Queues,
    feeds: Vec<Feed>,
    heartbeats: Vec<heartbeats::Heartbeat>,
    heartbeats_until: Nanos,
    schedule: schedule::Schedule,
    probes: probes::Probes,
    forwarding: forwarded::Forwarding,
    barrier: Option<rounds::Barrier>,
    /// The round that last passed the sync barrier, and when it did.
    round: (Ticket, Nanos),
    /// The caller's requests that have been sent since a scan last had a turn.
    request_streak: u32,
    /// Scans, probes and feeds stop at this time.
    poll_until: Nanos,

    pending: Vec<Transaction>,
    outgoing: Vec<u8>,
    /// For the next scan's payload.
    spare: Vec<u8>,
    /// The time that `advance` assumed `outgoing` would be sent at.
    stamped_at: Nanos,
    busy_since: Nanos,
    /// When the last transaction ended, and when the next may begin.
    ended_at: Nanos,
    quiet_at: Nanos,

    mark: parity::Mark,
    receiver: Receiver,
    reception: listen::Reception,
    echo: echo::Echo,
    ids: ids::Ids,
    unanswered: unanswered::Unanswered,
    deferred: deferred::Deferred,
    overdue: overdue::Overdue,
    histories: history::Histories,
    sequences: sequences::Sequences,
    withheld_records: Vec<(Record, withheld::Waiting)>,
    withheld_requests: Vec<Job>,
}

impl Line {
    /// Work waits for the port until `wait_until`, and then fails as offline until it opens.
    pub fn new(settings: Settings, wait_until: Nanos) -> Line {
        let (wiring, settings) = (mixed::Wiring::of(0, &settings), settings.within_limits());
        let (port, receiver) = (PortState::Opening(wait_until), Receiver::new(settings.framing));
        let echo = echo::Echo::new(settings.echo, settings.framing);
        Line { settings, wiring, port, receiver, echo, poll_until: NEVER, ..Line::default() }
    }

    pub fn medium(&self) -> Medium {
        self.settings.medium
    }

    /// Sends `request` between two frames, ahead of the scans.
    pub fn request(&mut self, ticket: Ticket, request: Arc<Request>) {
        let unit = self.unit(request.id).number;
        self.queues.requests.push_back(Job::new(unit, Work::Request { ticket, request }));
    }

    /// Withdraws a request. One that is pending runs to its end, so that nothing collides with it.
    pub fn cancel(&mut self, ticket: Ticket) {
        self.withdraw(|job| matches!(job.work, Work::Request { ticket: own, .. } if own == ticket));
    }

    fn withdraw(&mut self, unwanted: impl Fn(&Job) -> bool) {
        self.queues.extract(&unwanted);
        self.withheld_requests.retain(|job| !unwanted(job));
        self.pending.iter_mut().for_each(|t| t.job.cancelled |= unwanted(&t.job));
    }

    /// Scans, probes and feeds stop at `until`, unless this is called again.
    pub fn poll_until(&mut self, until: Nanos) {
        self.poll_until = until;
    }

    pub fn opened(&mut self, now: Nanos) {
        self.reconnected(now, self.port == PortState::Down);
        self.port = PortState::Open;
        self.note_connected(now);
        self.set_wiring(mixed::Wiring::of(0, &self.settings));
        self.quiet_at = now + self.settings.connect_pause + self.wiring.timing.t35;
    }

    /// The port is gone. Work waits for it until `wait_until`. Says whether the line was idle.
    pub fn closed(&mut self, now: Nanos, wait_until: Nanos) -> bool {
        if wait_until > now && self.closed_as_planned() {
            return true;
        }
        let idle = !self.is_listening() && !self.has_jobs() && self.schedule.next() > now;
        self.port = if wait_until > now { PortState::Opening(wait_until) } else { PortState::Down };
        self.outgoing.clear();
        (self.mark, self.mixed.is_changing) = (parity::Mark::None, false);
        self.echo.give_up(&mut self.receiver);
        self.receiver.clear();
        for index in (0..self.pending.len()).rev() {
            let transaction = self.complete(now, index);
            self.failed(now, Transaction { fault: Fault::Offline, ..transaction });
        }
        // No surplus reply can come now, and many servers close after each reply. But if we have
        // closed the port, one may have gone unseen.
        let retired = self.retired;
        self.fail_sequences(|_, s, history| {
            retired || (s.is_doubtful() && history.is_known_to_repeat(now))
        });
        self.sequences.open.clear();
        self.release_withheld(now);
        self.abandon_round(now, Fault::Offline);
        self.note_lost();
        idle
    }

    /// Sends nothing more, ever. A reply that is awaited is still listened for.
    pub fn retire(&mut self) {
        (self.retired, self.poll_until) = (true, 0);
    }

    /// Whether a reply is awaited.
    pub fn is_listening(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Whether a timeout or a withheld result depends on nothing having come. Its driver must then
    /// advance it no further than the time at which the port was last read.
    pub fn relies_on_silence(&self) -> bool {
        self.is_listening() || self.sequences.awaited_until() > 0
    }

    pub fn has_results(&self) -> bool {
        !(self.records.is_empty() && self.notices.is_empty())
    }

    /// Takes back the payload of a record that is done with, so that a scan need allocate none.
    pub fn reuse(&mut self, payload: Vec<u8>) {
        self.spare = payload;
        self.spare.clear();
    }

    pub fn is_open(&self) -> bool {
        self.port == PortState::Open
    }

    pub fn stats(&self) -> LineStats {
        LineStats { junk_bytes: self.receiver.junk() + self.echo.junk, ..self.stats }
    }

    /// Each unit's number, whether it is online, and its counters.
    pub fn unit_stats(&self) -> impl Iterator<Item = (UnitId, bool, &UnitStats)> {
        self.units.iter().map(|unit| (unit.number, unit.outage.is_none(), &unit.stats))
    }

    /// Adds the unit if it is new to the line.
    fn unit(&mut self, number: UnitId) -> &mut unit::Unit {
        self.units.ensure(number, &self.settings.policy)
    }

    /// Takes a transaction out of the pending ones.
    fn complete(&mut self, now: Nanos, index: usize) -> Transaction {
        let transaction = self.pending.remove(index);
        self.forwarded_ended(now, &transaction);
        self.ended_at = now;
        self.quiet_at = self.quiet_at.max(now + self.units[transaction.job.unit].policy.pause);
        if self.pending.is_empty() {
            self.stats.busy += now.saturating_sub(self.busy_since) + self.wiring.timing.t35;
        }
        transaction
    }
}
