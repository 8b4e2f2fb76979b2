//! The handle of one line. `kisanbus_protocol::line::Line` documents what each call does.

use std::sync::Arc;

use kisanbus_protocol::framing::UnitOptions;
use kisanbus_protocol::line::{self, Round, UnitId};
use kisanbus_protocol::{NEVER, Nanos};
use pyo3::prelude::*;

use crate::request::{Request, unwrap_all};
use crate::scan::Scan;
use crate::{events, settings};

#[pyclass(frozen, module = "kisanbus._core")]
pub struct Line {
    pub wire: Arc<kisanbus_wire::Wire>,
    #[pyo3(get)]
    pub index: usize,
}

impl Line {
    fn act<T>(&self, action: impl FnOnce(&mut line::Line, Nanos) -> T) -> T {
        self.wire.act(self.index, action)
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.wire.remove_line(self.index);
    }
}

#[pymethods]
impl Line {
    #[staticmethod]
    fn unit_id(
        reply_unit: Option<u8>,
        swap_crc: bool,
        lax_length: bool,
        lax_write_echo: bool,
        protocol: Option<&str>,
        uart: Option<(u32, String)>,
    ) -> PyResult<UnitId> {
        let framing = protocol.map(settings::framing).transpose()?;
        let uart = uart.map(|(baud, format)| settings::uart(baud, &format));
        Ok(UnitOptions { reply_unit, swap_crc, lax_length, lax_write_echo, framing, uart }.id(0))
    }

    #[cfg(unix)]
    fn attach(&self, descriptor: i32) -> PyResult<()> {
        use std::os::fd::{FromRawFd, OwnedFd};
        // SAFETY: the caller has just opened the descriptor, and gives it up with this call.
        let fd = unsafe { OwnedFd::from_raw_fd(descriptor) };
        self.wire.attach(self.index, fd).map_err(crate::os_error)
    }

    #[cfg(unix)]
    fn set_read_by_caller(&self, by_caller: bool) {
        self.wire.set_read_by_caller(self.index, by_caller);
    }

    #[cfg(unix)]
    fn read_port(&self) -> bool {
        self.wire.read_port(self.index)
    }

    #[cfg(unix)]
    fn detach(&self) -> Option<i32> {
        self.wire.detach(self.index).map(std::os::fd::IntoRawFd::into_raw_fd)
    }

    fn counts<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.wire.inspect(self.index, |line| events::counts(line))(py)
    }

    fn set_policy(&self, unit: UnitId, policy: &Bound<'_, PyAny>) -> PyResult<()> {
        let policy = settings::policy(policy, unit)?;
        self.act(|line, _| line.set_policy(unit, policy));
        Ok(())
    }

    fn configure(&self, settings: &Bound<'_, PyAny>) -> PyResult<()> {
        let settings = settings::line(settings)?;
        self.act(|line, _| line.configure(settings));
        Ok(())
    }

    fn set_trace(&self, on: bool) {
        self.act(|line, _| line.set_trace(on));
    }

    fn align(&self, offset: Option<i64>) {
        self.act(|line, now| line.align(now, offset));
    }

    fn remove_unit(&self, unit: UnitId) {
        self.act(|line, now| line.remove_unit(now, unit));
    }

    fn abandon(&self) {
        self.act(|line, now| line.abandon(now));
    }

    fn has_unanswered(&self) -> bool {
        self.wire.inspect(self.index, |line| line.has_unanswered())
    }

    fn inherit(&self, earlier: &Line) {
        self.wire.inherit(self.index, earlier.index);
    }

    fn request(&self, ticket: u64, unit: UnitId, request: &Request) {
        self.act(|line, _| line.request(ticket, request.0.to(unit)));
    }

    fn forward(&self, ticket: u64, unit: u64, request: &Request, expires: u64, rescales: bool) {
        self.act(|line, _| line.forward(ticket, request.0.to(unit), expires, rescales));
    }

    fn cancel(&self, ticket: u64) {
        self.act(|line, _| line.cancel(ticket));
    }

    fn set_scans(&self, unit: UnitId, scans: Vec<(Py<Scan>, u64, u64)>) {
        let scans = scans.iter().map(|(scan, period, at)| (scan.get().0.clone(), *period, *at));
        self.act(|line, _| line.set_scans(unit, scans.collect()));
    }

    fn suspend(&self, unit: UnitId) {
        self.act(|line, _| line.suspend(unit));
    }

    fn resume(&self, unit: UnitId, verified: u32) {
        self.act(|line, now| line.resume(now, unit, verified));
    }

    fn set_feeds(&self, feeds: Vec<(Py<Request>, u64)>) {
        let feeds = feeds.iter().map(|(request, period)| (request.get().0.clone(), *period));
        self.act(|line, _| line.set_feeds(feeds.collect()));
    }

    fn set_heartbeat(&self, unit: UnitId, heartbeat: Option<(Py<Request>, u64)>) {
        let heartbeat = heartbeat.map(|(request, period)| (request.get().0.to(unit), period));
        self.act(|line, _| line.set_heartbeat(unit, heartbeat));
    }

    fn heartbeats_until(&self, until: u64) {
        self.act(|line, _| line.heartbeats_until(until));
    }

    fn poll_until(&self, until: Option<u64>) {
        self.act(|line, _| line.poll_until(until.unwrap_or(NEVER)));
    }

    fn join(
        &self,
        ticket: u64,
        number: u64,
        latches: Vec<Py<Request>>,
        scans: Vec<Py<Scan>>,
        expires: u64,
    ) -> bool {
        let round = Round { ticket, number, time: None, past_quota: false };
        let scans = scans.iter().map(|scan| scan.get().0.clone()).collect();
        self.act(|line, now| line.join(now, round, unwrap_all(&latches), scans, expires))
    }

    fn retire(&self) {
        self.act(|line, _| line.retire());
    }

    fn is_listening(&self) -> bool {
        self.wire.inspect(self.index, |line| line.is_listening())
    }

    fn opened(&self) {
        self.act(|line, now| line.opened(now));
    }

    fn closed(&self, patience: u64) -> bool {
        self.act(|line, now| line.closed(now, now + patience))
    }

    fn receive(&self, data: &[u8], marked: bool) -> bool {
        let receive = if marked { line::Line::receive_marked } else { line::Line::receive };
        self.act(|line, now| receive(line, now, data))
    }

    fn advance(&self, read_at: u64) -> (Vec<u8>, Option<u64>) {
        self.act(|line, _| {
            let next = line.advance(read_at);
            (line.outgoing().to_vec(), (next != NEVER).then_some(next))
        })
    }

    fn port_change(&self) -> Option<(u32, String)> {
        let uart = self.wire.inspect(self.index, |line| line.port_change())?;
        Some((uart.baud, settings::format(uart)))
    }

    fn port_changed(&self, accepted: bool) {
        self.act(|line, now| line.port_changed(now, accepted));
    }

    fn sent(&self) {
        self.act(|line, now| line.sent(now));
    }
}
