//! The Python objects that samples are mostly made of, by the quickest ways that abi3 has.

use std::cell::Cell;

use kisanbus_protocol::line::prefetch_bytes;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyInt, PyList};

/// Allocates nothing but the list: every value of a register is made once, in 2.5 MB.
pub fn register_list<'py>(py: Python<'py>, registers: &[[u8; 2]]) -> PyResult<Bound<'py, PyList>> {
    static NUMBERS: PyOnceLock<Vec<Py<PyInt>>> = PyOnceLock::new();
    let make = || (0..=u16::MAX).map(|number| PyInt::new(py, number).unbind()).collect();
    let numbers = NUMBERS.get_or_init(py, make);
    let items = registers.iter().map(|&pair| &numbers[usize::from(u16::from_be_bytes(pair))]);
    // The numbers are seldom in the cache. Fetching them all at once overlaps the waits.
    items.clone().for_each(|number| prefetch_bytes(number.as_ptr().cast(), 1));
    PyList::new(py, items)
}

/// A UTC `datetime`, cut to the microsecond.
///
/// It is made from its pickled state, which needs no calendar: seven bytes that name the second,
/// and three of microseconds.
pub fn datetime(py: Python<'_>, nanos: i64) -> PyResult<Bound<'_, PyAny>> {
    static CLASS: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    static UTC: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    thread_local!(static LAST: Cell<(i64, [u8; 10])> = const { Cell::new((i64::MIN, [0; 10])) });
    let (class, utc) =
        (CLASS.import(py, "datetime", "datetime")?, UTC.import(py, "datetime", "UTC")?);
    let (second, (last, mut state)) = (nanos.div_euclid(1_000_000_000), LAST.get());
    if second != last {
        let whole = class.call_method1("fromtimestamp", (second, utc))?;
        state = whole.call_method0("__reduce__")?.get_item(1)?.get_item(0)?.extract()?;
        LAST.set((second, state));
    }
    let micros = (nanos.rem_euclid(1_000_000_000) / 1000) as u32;
    state[7..].copy_from_slice(&micros.to_be_bytes()[1..]);
    class.call1((PyBytes::new(py, &state), utc))
}
