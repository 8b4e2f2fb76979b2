//! What the lines have produced and the application has not yet taken.
//!
//! Records stay as raw bytes until they are taken. Each stream of them is bounded, and loses its
//! oldest when it is full.

use std::collections::VecDeque;
use std::sync::Arc;

use kisanbus_protocol::line::{Line, Notice, Record, prefetch, prefetch_shared};
use kisanbus_protocol::{MILLISECOND, NEVER, Nanos};

use crate::wall_time;

/// Under load, records wake the application at most this often, unless their stream says
/// otherwise. Any other event wakes it at once.
const BATCH_TIME: Nanos = 4 * MILLISECOND;
/// A stream with a longer batch time waits this long after its first record too, for the records of
/// buses that are in step with that one's.
const GATHER_TIME: Nanos = 3 * MILLISECOND;
/// Traced frames are dropped while this many events are waiting.
const MOST_EVENTS: usize = 1 << 16;

/// What a record costs to hand over, beside its payload, in bytes of payload.
const RECORD_COST: usize = 128;

/// A stream is also full when its payloads come to this much for each record of its capacity.
const BYTES_A_RECORD: usize = 2048;

pub struct Stamped {
    pub record: Record,
    /// Nanoseconds since 1970.
    pub time: i64,
}

pub enum Event {
    /// From the line with this index.
    Notice(usize, Notice),
    /// A line's port has failed, with `errno` 0 if the peer closed it.
    PortLost { line: usize, errno: i32, idle: bool },
    /// A record of a sync round, for whoever began that.
    Readout(Arc<Stamped>),
    /// A stream that was drained has records again.
    StreamReady(usize),
    /// The thread has ended, for this reason.
    Crashed(String),
}

#[derive(Default)]
struct Stream {
    records: VecDeque<Arc<Stamped>>,
    capacity: usize,
    bytes: usize,
    drained: bool,
    batch_time: Nanos,
    dropped: u64,
}

#[derive(Default)]
struct Device {
    /// Records of any other revision were still under way when the device changed.
    revision: u64,
    /// The newest record, and the last of each other scan, newest last. Each has its scan's number.
    newest: Option<(usize, Arc<Stamped>)>,
    earlier: Vec<(usize, Arc<Stamped>)>,
}

impl Device {
    /// Takes the last record of a scan out.
    fn take(&mut self, scan: usize) -> Option<Arc<Stamped>> {
        let newest = self.newest.take_if(|newest| newest.0 == scan);
        let earlier = || self.earlier.extract_if(.., |earlier| earlier.0 == scan).next();
        newest.or_else(earlier).map(|last| last.1)
    }

    fn latest(&self) -> Vec<Arc<Stamped>> {
        self.earlier.iter().chain(&self.newest).map(|latest| latest.1.clone()).collect()
    }
}

/// Puts `new` in the memory of `old`, and gives the old payload, if nobody else holds that.
fn overwrite(old: Option<Arc<Stamped>>, new: Stamped) -> (Arc<Stamped>, Option<Vec<u8>>) {
    if let Some(mut shared) = old
        && let Some(unheld) = Arc::get_mut(&mut shared)
    {
        let payload = std::mem::replace(unheld, new).record.payload;
        return (shared, Some(payload));
    }
    (Arc::new(new), None)
}

#[derive(Default)]
pub struct Outbox {
    events: Vec<Event>,
    streams: Vec<Option<Stream>>,
    devices: Vec<Device>,
    /// When the events that are waiting call for a wake-up.
    wake_at: Nanos,
    /// The application has been woken, and has not yet collected.
    woken: bool,
    woken_at: Nanos,
}

impl Outbox {
    /// Fetches the memory that posting these records will need.
    #[cfg_attr(not(unix), expect(dead_code))]
    pub(crate) fn prefetch<'a>(&self, records: impl Iterator<Item = &'a Record> + Clone) {
        let devices = records.filter_map(|record| self.devices.get(record.scan.key.device));
        devices.clone().for_each(prefetch);
        devices.flat_map(|device| &device.newest).for_each(|newest| prefetch_shared(&newest.1));
    }

    /// Takes what these lines have produced. Each comes with its index.
    pub(crate) fn post<'a>(&mut self, lines: impl IntoIterator<Item = (usize, &'a mut Line)>) {
        // The wall clock is read once for them all.
        let mut started = None;
        for (index, line) in lines {
            let mut spare = None;
            for record in line.records.drain(..) {
                let own = *started.get_or_insert_with(|| wall_time(0)) + record.at as i64;
                let time = record.round.and_then(|round| round.time).unwrap_or(own);
                spare = self.add(Stamped { record, time });
            }
            if let Some(payload) = spare {
                line.reuse(payload);
            }
            for notice in line.notices.drain(..) {
                if self.events.len() < MOST_EVENTS || !matches!(notice, Notice::Traced { .. }) {
                    self.send(Event::Notice(index, notice));
                }
            }
        }
    }

    /// Gives a payload that is no longer needed, if there is one.
    fn add(&mut self, new: Stamped) -> Option<Vec<u8>> {
        let (round, key) = (new.record.round, new.record.scan.key);
        let device = self.device(key.device);
        let counts = key.revision == device.revision && round.is_none_or(|round| !round.past_quota);
        let last = counts.then(|| device.take(key.scan)).flatten();
        let (stamped, spare) = overwrite(last, new);
        if counts {
            device.earlier.extend(device.newest.replace((key.scan, stamped.clone())));
        }
        if round.is_some() {
            self.send(Event::Readout(stamped.clone()));
        }
        if counts {
            self.add_to_streams(&stamped);
        }
        spare
    }

    fn add_to_streams(&mut self, stamped: &Arc<Stamped>) {
        for (id, stream) in self.streams.iter_mut().enumerate() {
            let Some(stream) = stream else { continue };
            stream.bytes += stamped.record.payload.len();
            while (stream.records.len() >= stream.capacity
                || stream.bytes > stream.capacity.saturating_mul(BYTES_A_RECORD))
                && let Some(oldest) = stream.records.pop_front()
            {
                stream.bytes -= oldest.record.payload.len();
                stream.dropped += 1;
            }
            stream.records.push_back(stamped.clone());
            if std::mem::take(&mut stream.drained) {
                let so_far = if self.events.is_empty() { NEVER } else { self.wake_at };
                let gathers = stream.batch_time > BATCH_TIME;
                let gathered_at = if gathers { stamped.record.at + GATHER_TIME } else { 0 };
                self.wake_at = so_far.min(gathered_at.max(self.woken_at + stream.batch_time));
                self.events.push(Event::StreamReady(id));
            }
            // A small stream must not overflow while it waits.
            if 4 * stream.records.len() >= stream.capacity {
                self.wake_at = self.wake_at.min(self.woken_at + BATCH_TIME);
            }
        }
    }

    pub(crate) fn send(&mut self, event: Event) {
        self.events.push(event);
        self.wake_at = 0;
    }

    /// Whether to wake the application now, and otherwise when to ask again.
    pub fn wake_due(&mut self, now: Nanos) -> Result<(), Nanos> {
        if self.woken || self.events.is_empty() {
            return Err(NEVER);
        }
        if now < self.wake_at {
            return Err(self.wake_at);
        }
        (self.woken, self.woken_at) = (true, now);
        Ok(())
    }

    pub fn collect(&mut self) -> Vec<Event> {
        self.woken = false;
        std::mem::take(&mut self.events)
    }

    pub fn open_stream(&mut self, capacity: usize) -> usize {
        let id = self.streams.iter().position(Option::is_none).unwrap_or_else(|| {
            self.streams.push(None);
            self.streams.len() - 1
        });
        self.streams[id] = Some(Stream { capacity, batch_time: BATCH_TIME, ..Stream::default() });
        id
    }

    /// A wake-up costs the application as much as hundreds of raw records do.
    pub fn set_batch_time(&mut self, id: usize, time: Nanos) {
        if let Some(Some(stream)) = self.streams.get_mut(id) {
            stream.batch_time = time.max(BATCH_TIME);
        }
    }

    pub fn close_stream(&mut self, id: usize) {
        self.streams.get_mut(id).map(Option::take);
    }

    /// Records worth about `budget` bytes of payload, and whether those were all. If they were,
    /// [`Event::StreamReady`] says when there are more.
    pub fn take(&mut self, id: usize, budget: usize) -> (Vec<Arc<Stamped>>, bool) {
        let Some(Some(stream)) = self.streams.get_mut(id) else { return (Vec::new(), true) };
        let (mut taken, mut spent) = (Vec::new(), 0);
        while spent < budget
            && let Some(stamped) = stream.records.pop_front()
        {
            spent += RECORD_COST + stamped.record.payload.len();
            stream.bytes -= stamped.record.payload.len();
            taken.push(stamped);
        }
        stream.drained = stream.records.is_empty();
        (taken, stream.drained)
    }

    pub fn dropped(&self, id: usize) -> u64 {
        self.streams.get(id).and_then(Option::as_ref).map_or(0, |stream| stream.dropped)
    }

    pub fn latest(&mut self, device: usize) -> Vec<Arc<Stamped>> {
        self.device(device).latest()
    }

    /// From now on only records of this revision of the device count. Gives its latest ones so far.
    pub fn revise(&mut self, device: usize, revision: u64) -> Vec<Arc<Stamped>> {
        std::mem::replace(self.device(device), Device { revision, ..Device::default() }).latest()
    }

    fn device(&mut self, index: usize) -> &mut Device {
        self.devices.resize_with(self.devices.len().max(index + 1), Device::default);
        &mut self.devices[index]
    }
}
