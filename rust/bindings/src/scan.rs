//! One device's use of a layout, and the making of Python samples from its records.

use std::sync::Arc;

use kisanbus_protocol::line::{self, Key, Record, Step, prefetch, prefetch_bytes, prefetch_shared};
use kisanbus_wire::Stamped;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyString;

use crate::layout::{Layout, unpack};
use crate::objects::datetime;

/// Whose a record is, and how it is unpacked.
pub struct Source {
    pub bus: Py<PyString>,
    pub device: Py<PyString>,
    /// The same two names, for use without the GIL.
    pub bus_name: Box<str>,
    pub device_name: Box<str>,
    pub layout: Py<Layout>,
    /// The caller's description of the points.
    pub view: Py<PyAny>,
}

#[inline]
pub fn source_of(record: &Record) -> &Source {
    record.scan.layout.downcast_ref().expect("every scan is made by Scan::new")
}

/// Fetches the memory of the records that are read next, which on a large site is seldom in the
/// cache. Call it before each: a nearer record gets what a farther one has given the address of.
#[inline]
pub fn prefetch_ahead(next: &[Arc<Stamped>]) {
    const MOST_BYTES: usize = 256;
    next.get(8).map(prefetch_shared);
    if let Some(Stamped { record, .. }) = next.get(6).map(Arc::as_ref) {
        prefetch(&*record.scan);
        prefetch(&record.payload[..record.payload.len().min(MOST_BYTES)]);
    }
    next.get(4).map(|stamped| source_of(&stamped.record)).map(prefetch);
    if let Some(source) = next.get(2).map(|stamped| source_of(&stamped.record)) {
        for (text, name) in [(&source.bus_name, &source.bus), (&source.device_name, &source.device)]
        {
            prefetch(&**text);
            prefetch_bytes(name.as_ptr().cast(), 1);
        }
    }
}

pub fn sample<'py>(py: Python<'py>, stamped: &Stamped) -> PyResult<Bound<'py, PyAny>> {
    static SAMPLE: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let (record, source) = (&stamped.record, source_of(&stamped.record));
    let layout = source.layout.get();
    let (values, faults) = unpack(py, layout, &layout.row(record))?;
    let (time, round) = (datetime(py, stamped.time)?, record.round.map(|round| round.number));
    let class = SAMPLE.import(py, "kisanbus._results", "Sample")?;
    class.call1((time, &source.bus, &source.device, values, faults, round))
}

#[pyclass(frozen, module = "kisanbus._core")]
pub struct Scan(pub Arc<line::Scan>);

#[pymethods]
impl Scan {
    #[new]
    fn new(
        layout: Py<Layout>,
        view: Py<PyAny>,
        bus: Bound<'_, PyString>,
        device: Bound<'_, PyString>,
        unit: line::UnitId,
        key: (usize, u64, usize),
        divisible_from: Vec<Option<u64>>,
    ) -> Scan {
        let steps = layout.get().steps.iter().zip(divisible_from).map(|(step, from)| Step {
            request: step.request.to(unit),
            scaling_checks: step.scaling_checks.clone(),
            divisible_from: from.unwrap_or(step.divisible_from),
        });
        let steps = steps.collect();
        let [bus_name, device_name] = [&bus, &device].map(|name| name.to_string_lossy().into());
        let (bus, device) = (bus.unbind(), device.unbind());
        let layout = Box::new(Source { bus, device, bus_name, device_name, layout, view });
        let key = Key { device: key.0, revision: key.1, scan: key.2 };
        Scan(Arc::new(line::Scan { unit, steps, key, layout }))
    }
}
