//! The lines of one engine or client, their thread, and their outbox.

use std::sync::Arc;

use kisanbus_protocol::{NEVER, line};
use kisanbus_wire::{now, wall_time};
use pyo3::prelude::*;

use crate::line::Line;
use crate::objects::datetime;
use crate::scan::sample;
use crate::{events, settings, stream::Stream};

#[pyclass(frozen, module = "kisanbus._core")]
#[derive(Default)]
pub struct Wire(Arc<kisanbus_wire::Wire>);

impl Drop for Wire {
    fn drop(&mut self) {
        #[cfg(unix)]
        self.0.stop();
    }
}

#[pymethods]
impl Wire {
    #[new]
    fn new() -> Wire {
        Wire::default()
    }

    fn add_line(&self, settings: &Bound<'_, PyAny>, native: bool) -> PyResult<Line> {
        let line = line::Line::new(settings::line(settings)?, NEVER);
        Ok(Line { wire: self.0.clone(), index: self.0.add_line(line, native) })
    }

    #[cfg(unix)]
    fn start(&self) -> PyResult<i32> {
        self.0.start().map_err(crate::os_error)
    }

    #[cfg(unix)]
    fn stop(&self, py: Python<'_>) {
        py.detach(|| self.0.stop());
    }

    fn collect<'py>(&self, py: Python<'py>, woken: bool) -> PyResult<Vec<Bound<'py, PyAny>>> {
        if woken {
            #[cfg(unix)]
            self.0.drain_wake_pipe();
        }
        let collected = self.0.outbox().collect();
        collected.into_iter().map(|event| events::event(py, event)).collect()
    }

    fn stream(&self, capacity: usize) -> Stream {
        Stream::open(&self.0, capacity)
    }

    fn latest<'py>(&self, py: Python<'py>, device: usize) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let records = self.0.outbox().latest(device);
        records.iter().map(|stamped| sample(py, stamped)).collect()
    }

    fn revise(&self, device: usize, revision: u64) {
        let _outdated = self.0.outbox().revise(device, revision);
    }

    /// One loop, with nothing between two broadcasts but the next line's lock.
    fn begin_round<'py>(
        &self,
        py: Python<'py>,
        lines: Vec<Py<Line>>,
        ticket: u64,
    ) -> PyResult<Bound<'py, PyAny>> {
        let lines: Vec<_> = lines.iter().map(|line| line.get().index).collect();
        let time = wall_time(now());
        self.0.act_on_all(&lines, |line, now| _ = line.begin_round(now, ticket, time));
        datetime(py, time)
    }
}
