//! A line on paused time, and a scripted peer.

use std::sync::Arc;

use kisanbus_protocol::checks::crc16;
use kisanbus_protocol::framing::{Framing, Uart};
use kisanbus_protocol::line::*;
use kisanbus_protocol::{Fault, MILLISECOND, NEVER, Nanos, Request, Timing};

pub const MS: Nanos = MILLISECOND;
/// What a UTC clock is ahead of the line's. It is no multiple of any period here.
pub const UTC: i64 = 1_700_000_017_123_000_000;
pub const TIMEOUT: Nanos = 100 * MS;

pub fn read(unit: u8, address: u16, count: u16) -> Arc<Request> {
    let pdu = [&[3][..], &address.to_be_bytes(), &count.to_be_bytes()].concat();
    Arc::new(Request::modbus(unit, &pdu).unwrap())
}

pub fn write(unit: u8, address: u8, value: u8) -> Arc<Request> {
    Arc::new(Request::modbus(unit, &[6, 0, address, 0, value]).unwrap())
}

pub fn scan(requests: &[Arc<Request>]) -> Arc<Scan> {
    let step = |request: &Arc<Request>| Step {
        request: request.clone(),
        scaling_checks: vec![],
        divisible_from: NEVER,
    };
    let (unit, steps) = (requests[0].id(), requests.iter().map(step).collect());
    Arc::new(Scan { unit, steps, key: Key::default(), layout: Box::new(()) })
}

pub fn rtu(body: &[u8]) -> Vec<u8> {
    [body, &crc16(body).to_le_bytes()].concat()
}

/// The reply of an RTU device in which each register holds its own address.
pub fn reply_to(request: &[u8]) -> Vec<u8> {
    reply_with(request, |address| address)
}

pub fn reply_with(request: &[u8], mut value: impl FnMut(u16) -> u16) -> Vec<u8> {
    match *request {
        [unit, function @ (3 | 4), high, low, _, count, ..] => {
            let registers = (0..count.into())
                .flat_map(|n| value(u16::from_be_bytes([high, low]) + n).to_be_bytes());
            rtu(&[unit, function, 2 * count].into_iter().chain(registers).collect::<Vec<_>>())
        }
        [_, 6 | 8, ..] => request.into(),
        [_, 16, ..] => rtu(&request[..6]),
        _ => exception(request, 1),
    }
}

/// The reply to a read of one register, which holds its own address.
pub fn mbap_reply(request: &[u8]) -> Vec<u8> {
    [&request[..5], &[5, request[6], 3, 2], &request[8..10]].concat()
}

pub fn exception(request: &[u8], code: u8) -> Vec<u8> {
    rtu(&[request[0], request[1] | 0x80, code])
}

pub fn policy() -> Policy {
    Policy { timeout: TIMEOUT, ..Policy::default() }
}

pub fn polled() -> Policy {
    Policy { polled: true, ..policy() }
}

pub fn serial() -> Settings {
    Settings {
        policy: policy(),
        ..Settings::new(Framing::Rtu, Medium::Serial, Timing::serial(115_200, 11))
    }
}

pub fn network(framing: Framing, medium: Medium) -> Settings {
    Settings { policy: policy(), ..Settings::new(framing, medium, Timing::default()) }
}

pub struct Rig {
    pub line: Line,
    pub now: Nanos,
    pub sent: Vec<(Nanos, Vec<u8>)>,
    /// Each change of the port's settings. It takes 1 ms, and fails for the `refused` baud rate.
    pub changes: Vec<(Nanos, Uart)>,
    pub refused: u32,
    is_mbap: bool,
    /// Bytes on their way to the line.
    coming: Vec<(Nanos, Vec<u8>)>,
}

impl Rig {
    pub fn new(settings: Settings) -> Rig {
        let is_mbap = settings.framing == Framing::Mbap;
        let mut line = Line::new(settings, NEVER);
        line.opened(MS);
        Rig {
            line,
            now: MS,
            sent: Vec::new(),
            changes: Vec::new(),
            refused: 0,
            is_mbap,
            coming: Vec::new(),
        }
    }

    /// Makes `scan` its unit's only one.
    pub fn poll(&mut self, scan: Arc<Scan>, period: Nanos, first: Nanos) {
        self.line.set_scans(scan.unit, vec![(scan, period, first)]);
    }

    pub fn arrive(&mut self, after: Nanos, bytes: &[u8]) {
        let at = self.now + after;
        let place = self.coming.partition_point(|earlier| earlier.0 <= at);
        self.coming.insert(place, (at, bytes.into()));
    }

    /// Lets `time` pass. `peer` gives what each request brings back, and how long after it.
    pub fn run(
        &mut self,
        time: Nanos,
        mut peer: impl FnMut(Nanos, &[u8]) -> Vec<(Nanos, Vec<u8>)>,
    ) {
        let end = self.now + time;
        while let Some(sent) = self.until_sent(end) {
            let mut rest = &sent[..];
            while !rest.is_empty() {
                // Pipelined requests go out together.
                let size = if self.is_mbap { 6 + usize::from(rest[5]) } else { rest.len() };
                for (after, bytes) in peer(self.now, rest.split_off(..size).unwrap()) {
                    self.arrive(after, &bytes);
                }
            }
        }
    }

    /// The driver does nothing for this long, as when its event loop is blocked.
    pub fn hold_up(&mut self, time: Nanos) {
        self.now += time;
        while self.coming.first().is_some_and(|first| first.0 <= self.now) {
            self.line.receive(self.now, &self.coming.remove(0).1);
        }
    }

    pub fn run_well(&mut self, time: Nanos) {
        self.run(time, |_, request| vec![(2 * MS, reply_to(request))]);
    }

    pub fn run_silent(&mut self, time: Nanos) {
        self.run(time, |_, _| vec![]);
    }

    #[track_caller]
    pub fn next_request(&mut self) -> Vec<u8> {
        self.until_sent(self.now + 100_000 * MS).expect("nothing was sent")
    }

    fn until_sent(&mut self, end: Nanos) -> Option<Vec<u8>> {
        loop {
            let wake = self.line.advance(self.now);
            if !self.line.outgoing().is_empty() {
                let request = self.line.outgoing().to_vec();
                self.line.sent(self.now);
                self.sent.push((self.now, request.clone()));
                return Some(request);
            }
            if let Some(uart) = self.line.port_change() {
                self.changes.push((self.now, uart));
                self.now += MS;
                self.line.port_changed(self.now, uart.baud != self.refused);
                continue;
            }
            assert!(wake > self.now, "the line would spin");
            let arrival = self.coming.first().map_or(NEVER, |first| first.0.max(self.now));
            self.now = wake.min(arrival).min(end);
            if self.now == arrival {
                self.line.receive(self.now, &self.coming.remove(0).1);
            } else if self.now == end {
                return None;
            }
        }
    }

    #[track_caller]
    pub fn result(&self, wanted: Ticket) -> Result<Vec<u8>, Failure> {
        let mut results = self.line.notices.iter().filter_map(|notice| match notice {
            Notice::Done(ticket, result) if *ticket == wanted => Some(result.clone()),
            _ => None,
        });
        let result = results.next().expect("the ticket has no answer");
        assert_eq!(results.next(), None, "the ticket has two answers");
        result
    }

    #[track_caller]
    pub fn fault(&self, ticket: Ticket) -> (Fault, bool) {
        let failure = self.result(ticket).unwrap_err();
        (failure.fault, failure.in_doubt)
    }

    /// The first step's fault in each of the unit's records.
    pub fn faults(&self, unit: UnitId) -> Vec<Option<Fault>> {
        let records = self.line.records.iter().filter(|record| record.scan.unit == unit);
        records.map(|record| record.fault(0)).collect()
    }

    /// The payloads of the unit's records that have no fault.
    pub fn payloads(&self, unit: UnitId) -> Vec<&[u8]> {
        let records = self.line.records.iter().filter(|record| record.scan.unit == unit);
        let sound =
            records.filter(|record| record.skip_reason.is_none() && record.faults.is_empty());
        sound.map(|record| &record.payload[..]).collect()
    }

    pub fn symptoms(&self) -> Vec<Symptom> {
        let symptoms = self.line.notices.iter().filter_map(|notice| match notice {
            Notice::Observed(_, symptom) => Some(*symptom),
            _ => None,
        });
        symptoms.collect()
    }

    /// The frames just before and after `time`, on a line that traces them.
    pub fn trace_around(&self, time: Nanos) -> String {
        let frames = self.line.notices.iter().filter_map(|notice| match notice {
            Notice::Traced { at, sent, bytes } => Some((*at, if *sent { '>' } else { '<' }, bytes)),
            _ => None,
        });
        let before = frames.clone().filter(|frame| frame.0 <= time).count();
        let near = frames.skip(before.saturating_sub(16)).take(22);
        near.map(|(at, way, bytes)| format!("{} {way} {bytes:02X?}\n", at / MS)).collect()
    }

    pub fn times(&self, unit: u8) -> Vec<Nanos> {
        self.sent.iter().filter(|sent| sent.1[0] == unit).map(|sent| sent.0).collect()
    }

    pub fn stats(&self, unit: UnitId) -> UnitStats {
        self.line.unit_stats().find(|stats| stats.0 == unit).unwrap().2.clone()
    }
}
