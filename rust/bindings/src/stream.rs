use std::sync::Arc;

use kisanbus_wire::Stamped;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PySlice, PyString, PyTuple};

use crate::columns::{Block, blocks};
use crate::encode::Keys;
use crate::scan::{Source, prefetch_ahead, sample, source_of};
use crate::yields::{OUTPUT_LAG, Offers, RECORDS_BETWEEN};

/// A bounded queue of every record from now on. It closes when it is let go of.
#[pyclass(frozen, module = "kisanbus._core")]
pub struct Stream {
    wire: Arc<kisanbus_wire::Wire>,
    #[pyo3(get)]
    id: usize,
}

impl Stream {
    pub fn open(wire: &Arc<kisanbus_wire::Wire>, capacity: usize) -> Stream {
        Stream { id: wire.outbox().open_stream(capacity), wire: wire.clone() }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.wire.outbox().close_stream(self.id);
    }
}

#[pymethods]
impl Stream {
    fn samples(&self, budget: usize) -> (Samples, bool) {
        let (records, drained) = self.wire.outbox().take(self.id, budget);
        (Samples::of(records), drained)
    }

    fn records(&self, budget: usize) -> (Records, bool) {
        let (records, drained) = self.wire.outbox().take(self.id, budget);
        (Records(records), drained)
    }

    fn columns(&self, budget: usize, devices: &Bound<'_, PyTuple>) -> (Vec<Block>, bool) {
        let (records, drained) = self.wire.outbox().take(self.id, budget);
        (blocks(devices, &records), drained)
    }

    fn set_batch_time(&self, time: u64) {
        self.wire.outbox().set_batch_time(self.id, time);
    }

    #[getter]
    fn dropped(&self) -> u64 {
        self.wire.outbox().dropped(self.id)
    }
}

/// Raw records, in order, as outputs queue and encode them.
#[pyclass(frozen, module = "kisanbus._core")]
pub struct Records(pub Vec<Arc<Stamped>>);

impl Drop for Records {
    fn drop(&mut self) {
        /// Freeing more would hold the GIL for most of a millisecond.
        const MOST_FREED_WITH_GIL: usize = 1500;
        if self.0.len() > MOST_FREED_WITH_GIL {
            Python::try_attach(|py| py.detach(|| self.0.clear()));
        }
    }
}

impl Records {
    /// Each record in turn, for an output's thread that does not hold the GIL.
    pub fn yielding(&self) -> impl ExactSizeIterator<Item = &Stamped> {
        let offers = Offers::of_output(&self.0, OUTPUT_LAG);
        self.0.iter().enumerate().map(move |(at, stamped)| {
            if (at + 1) % RECORDS_BETWEEN == 0 {
                offers.offer_core();
            }
            prefetch_ahead(&self.0[at..]);
            &**stamped
        })
    }

    fn sources(&self) -> impl Iterator<Item = &Source> {
        self.0.iter().map(|stamped| source_of(&stamped.record))
    }
}

#[pymethods]
impl Records {
    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn offer_core(&self, py: Python<'_>, most_lag: u64) -> bool {
        let offers = Offers::of_output(&self.0, most_lag);
        offers.are_open().then(|| py.detach(|| offers.offer_core())).is_some()
    }

    fn __iter__(&self) -> Samples {
        Samples::of(self.0.clone())
    }

    fn __getitem__(&self, part: &Bound<'_, PySlice>) -> PyResult<Records> {
        let part = part.indices(self.0.len() as isize)?;
        let places = (0..part.slicelength as isize).map(|n| part.start + n * part.step);
        Ok(Records(places.map(|at| self.0[at as usize].clone()).collect()))
    }

    fn joined(&self, others: Vec<Py<Records>>) -> Records {
        let others = others.iter().flat_map(|other| &other.get().0);
        Records(self.0.iter().chain(others).cloned().collect())
    }

    fn picked(&self, indexes: Vec<usize>) -> Records {
        Records(indexes.into_iter().filter_map(|at| self.0.get(at).cloned()).collect())
    }

    fn values_each(&self) -> usize {
        let probes = self.0.iter().step_by(self.0.len() / 4 + 1);
        let count = probes.len().max(1);
        let fields = probes.flat_map(|probe| &source_of(&probe.record).layout.get().fields);
        fields.map(|field| field.count).sum::<usize>() / count
    }

    fn buses(&self) -> Vec<&Py<PyString>> {
        self.sources().map(|source| &source.bus).collect()
    }

    fn devices(&self) -> Vec<&Py<PyString>> {
        self.sources().map(|source| &source.device).collect()
    }

    fn points(&self, py: Python<'_>) -> Vec<&Py<PyBytes>> {
        self.sources().map(|source| Keys::of(source.layout.get()).array(py)).collect()
    }

    fn views(&self) -> Vec<&Py<PyAny>> {
        self.sources().map(|source| &source.view).collect()
    }
}

/// Makes each sample when it is asked for, so that it is used and freed while it is in the cache.
#[pyclass(module = "kisanbus._core")]
pub struct Samples {
    rest: std::vec::IntoIter<Arc<Stamped>>,
    taken: usize,
    offers: Offers,
}

impl Samples {
    fn of(records: Vec<Arc<Stamped>>) -> Samples {
        Samples { offers: Offers::of_application(&records), rest: records.into_iter(), taken: 0 }
    }
}

#[pymethods]
impl Samples {
    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.taken += 1;
        if self.taken.is_multiple_of(RECORDS_BETWEEN) {
            self.offers.offer_core();
        }
        prefetch_ahead(self.rest.as_slice());
        self.rest.next().map(|stamped| sample(py, &stamped)).transpose()
    }
}
