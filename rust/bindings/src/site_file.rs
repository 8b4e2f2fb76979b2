//! TOML to Python objects. The standard library's parser takes seconds over a large site.

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyString};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

#[pyfunction]
pub fn parse_toml<'py>(py: Python<'py>, text: &str) -> PyResult<Bound<'py, PyAny>> {
    match DeTable::parse(text) {
        Ok(root) => table(py, text, root.get_ref()),
        Err(error) => Err(error_at(text, error.span().map_or(0, |at| at.start), error.message())),
    }
}

fn error_at(text: &str, offset: usize, cause: &str) -> PyErr {
    let before = text.get(..offset).unwrap_or(text);
    let line = before.matches('\n').count() + 1;
    let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
    PyValueError::new_err(format!("line {line}, column {column}: {cause}"))
}

fn table<'py>(py: Python<'py>, text: &str, table: &DeTable<'_>) -> PyResult<Bound<'py, PyAny>> {
    let dict = PyDict::new(py);
    for (key, item) in table {
        dict.set_item(PyString::intern(py, key.get_ref()), value(py, text, item)?)?;
    }
    Ok(dict.into_any())
}

/// The parser refuses deep nesting, which bounds this recursion.
fn value<'py>(
    py: Python<'py>,
    text: &str,
    item: &Spanned<DeValue<'_>>,
) -> PyResult<Bound<'py, PyAny>> {
    let refuse = |cause| error_at(text, item.span().start, cause);
    match item.get_ref() {
        DeValue::String(string) => string.as_ref().into_bound_py_any(py),
        DeValue::Boolean(flag) => flag.into_bound_py_any(py),
        DeValue::Integer(number) => {
            let number = i128::from_str_radix(number.as_str(), number.radix());
            let number = number.map_err(|_| refuse("the number is too large"))?;
            match i64::try_from(number) {
                Ok(small) => small.into_bound_py_any(py),
                Err(_) => number.into_bound_py_any(py),
            }
        }
        DeValue::Float(number) => number
            .as_str()
            .parse::<f64>()
            .map_err(|_| refuse("not a number"))?
            .into_bound_py_any(py),
        DeValue::Datetime(_) => Err(refuse("no key takes a date or a time; put text in quotes")),
        DeValue::Table(inner) => table(py, text, inner),
        DeValue::Array(items) => {
            let items: PyResult<Vec<_>> = items.iter().map(|item| value(py, text, item)).collect();
            Ok(PyList::new(py, items?)?.into_any())
        }
    }
}
