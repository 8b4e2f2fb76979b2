use std::sync::Arc;

use pyo3::prelude::*;

use crate::columns::{Block, blocks};
use crate::scan::sample;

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
    fn samples<'py>(
        &self,
        py: Python<'py>,
        budget: usize,
    ) -> PyResult<(Vec<Bound<'py, PyAny>>, bool)> {
        let (records, drained) = self.wire.outbox().take(self.id, budget);
        let samples = records.iter().map(|stamped| sample(py, stamped));
        Ok((samples.collect::<PyResult<_>>()?, drained))
    }

    fn columns(&self, py: Python<'_>, budget: usize) -> (Vec<Block>, bool) {
        let (records, drained) = self.wire.outbox().take(self.id, budget);
        (blocks(py, &records), drained)
    }

    #[getter]
    fn dropped(&self) -> u64 {
        self.wire.outbox().dropped(self.id)
    }
}
