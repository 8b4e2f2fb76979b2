//! Samples in the formats of the built-in outputs, encoded without the GIL.

mod csv;
mod deadband;
mod json;
mod keys;
mod line_escapes;
mod line_protocol;
mod number;
mod sample;
mod text;

pub use keys::Keys;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList, PyString};

use self::csv::Csv;
use self::json::Json;
use self::sample::Batch;
use self::text::Text;

#[pyfunction]
#[pyo3(signature = (batch, file = None))]
fn json_lines(py: Python<'_>, batch: Batch, file: Option<i32>) -> PyResult<Text> {
    py.detach(|| {
        let mut json = Json::default();
        Text::of(&batch, file, |out, sample| {
            json.write_sample(out, sample);
            out.push(b'\n');
        })
    })
}

#[pyfunction]
fn json_messages(py: Python<'_>, batch: Batch) -> Vec<Bound<'_, PyBytes>> {
    let (mut json, mut spans) = (Json::default(), Vec::new());
    let text = py.detach(|| {
        batch.encode(|out, sample| {
            let start = out.len();
            json.write_sample(out, sample);
            spans.push(start..out.len());
        })
    });
    spans.into_iter().map(|span| PyBytes::new(py, &text[span])).collect()
}

#[pyfunction]
#[pyo3(signature = (batch, file = None))]
fn csv_rows(py: Python<'_>, batch: Batch, file: Option<i32>) -> PyResult<Text> {
    py.detach(|| {
        let mut csv = Csv::default();
        Text::of(&batch, file, |out, sample| csv.write_sample(out, sample))
    })
}

#[pyfunction]
fn csv_cell(value: &Bound<'_, PyAny>) -> PyResult<String> {
    let mut cell = Vec::new();
    csv::write_cell(&mut cell, &sample::item(value)?);
    Ok(String::from_utf8(cell)?)
}

#[pyfunction]
fn recording_rows<'py>(
    py: Python<'py>,
    batch: Batch,
    layouts: Vec<Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyList>> {
    let (mut json, mut rows) = (Json::default(), Vec::new());
    let text = py.detach(|| {
        String::from_utf8(batch.encode(|out, sample| {
            let time = out.len();
            json.stamps.write(out, sample.micros);
            let data = out.len();
            let found = json.write_array(out, sample);
            let faults = out.len();
            if !found.is_empty() {
                json::write_faults(out, &found);
            }
            rows.push((time..data, data..faults, faults..out.len(), sample.sync));
        }))
    })?;
    let are_all_plain = rows.iter().all(|row| row.2.is_empty() && row.3.is_none());
    let mut cells = Vec::with_capacity(5 * rows.len());
    let cell = |span| PyString::new(py, &text[span]).into_any();
    for ((time, data, faults, sync), layout) in rows.into_iter().zip(layouts) {
        cells.extend([cell(time), layout, cell(data)]);
        if !are_all_plain {
            let sync = sync.map_or_else(|| Ok(cell(0..0)), |round| round.into_bound_py_any(py))?;
            cells.extend([cell(faults), sync]);
        }
    }
    PyList::new(py, cells)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<deadband::Bands>()?;
    module.add_class::<deadband::Reports>()?;
    module.add_class::<line_protocol::LineEncoder>()?;
    module.add_function(wrap_pyfunction!(json_lines, module)?)?;
    module.add_function(wrap_pyfunction!(json_messages, module)?)?;
    module.add_function(wrap_pyfunction!(csv_rows, module)?)?;
    module.add_function(wrap_pyfunction!(csv_cell, module)?)?;
    module.add_function(wrap_pyfunction!(recording_rows, module)?)
}
