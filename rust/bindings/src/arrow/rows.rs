//! Samples as the rows of the Parquet format: one for each value.

use std::collections::HashMap;

use kisanbus_protocol::codec::{Plain, Value};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyDict, PyFloat, PyList, PyString};

use super::batch::ArrowBatch;
use super::pages::{Chunk, chunks};
use super::{long, value_error};
use crate::layout::{Field, Layout, Row};
use crate::scan::source_of;
use crate::stream::Records;

/// The largest size up to which an f64 holds every whole number.
const EXACT: u128 = 1 << 53;

/// Distinct names, each with its index.
#[derive(Default)]
pub struct Names(HashMap<Box<str>, u32>);

impl Names {
    fn index(&mut self, name: &str) -> u32 {
        self.0.get(name).copied().unwrap_or_else(|| {
            let next = self.0.len() as u32;
            self.0.insert(name.into(), next);
            next
        })
    }

    pub fn listed(&self) -> Vec<&str> {
        let mut names = vec![""; self.0.len()];
        self.0.iter().for_each(|(name, &index)| names[index as usize] = name);
        names
    }
}

/// A column that is mostly null: the other rows, in order, with their values.
type Sparse<T> = Vec<(usize, T)>;

/// What all the rows of one sample have.
pub struct Head {
    pub micros: i64,
    pub bus: u32,
    pub device: u32,
    pub sync: Option<i64>,
    pub rows: usize,
}

/// Rows that are gathered until they are taken.
#[pyclass(module = "kisanbus._core")]
#[derive(Default)]
pub struct ValueRows {
    pub heads: Vec<Head>,
    pub bus_names: Names,
    pub device_names: Names,
    pub point_names: Names,
    pub points: Vec<u32>,
    /// One for every row, with 0 in the `blanks`.
    pub numbers: Vec<f64>,
    /// The rows that have no number.
    pub blanks: Vec<usize>,
    /// Each list's first row, and its length.
    pub lists: Sparse<usize>,
    pub exact: Sparse<i128>,
    pub texts: Sparse<String>,
    pub faults: Sparse<String>,
}

#[pymethods]
impl ValueRows {
    #[new]
    fn new() -> ValueRows {
        ValueRows::default()
    }

    fn __len__(&self) -> usize {
        self.numbers.len()
    }

    /// The earliest and the latest time.
    #[getter]
    fn span(&self) -> Option<(i64, i64)> {
        let times = self.heads.iter().filter(|head| head.rows > 0).map(|head| head.micros);
        times.clone().min().zip(times.max())
    }

    fn add_records(&mut self, py: Python<'_>, records: &Records) {
        py.detach(|| self.push_records(records));
    }

    fn add_sample(&mut self, sample: &Bound<'_, PyAny>, micros: i64) -> PyResult<()> {
        let (py, first) = (sample.py(), self.numbers.len());
        let faults = sample.getattr(intern!(py, "faults"))?.cast_into::<PyDict>()?;
        for (name, value) in sample.getattr(intern!(py, "values"))?.cast_into::<PyDict>()? {
            let start = self.numbers.len();
            let fault = || faults.get_item(&name)?.map(|fault| fault.extract()).transpose();
            if let Ok(list) = value.cast::<PyList>() {
                list.iter().try_for_each(|item| self.push_object(&item, fault))?;
                self.lists.push((start, self.numbers.len() - start));
            } else {
                self.push_object(&value, fault)?;
            }
            let point = self.point_names.index(name.extract()?);
            self.points.resize(self.numbers.len(), point);
        }
        let text = |key| sample.getattr(key)?.extract::<PyBackedStr>();
        self.heads.push(Head {
            micros,
            bus: self.bus_names.index(&text(intern!(py, "bus"))?),
            device: self.device_names.index(&text(intern!(py, "device"))?),
            sync: sample.getattr(intern!(py, "sync"))?.extract()?,
            rows: self.numbers.len() - first,
        });
        Ok(())
    }

    fn take_arrow(&mut self, py: Python<'_>) -> PyResult<ArrowBatch> {
        py.detach(|| long::batch(std::mem::take(self))).map_err(value_error)
    }

    fn take_parquet(&mut self, py: Python<'_>) -> Vec<Chunk> {
        py.detach(|| {
            let chunks = chunks(self);
            // The two large ones keep their memory, for the next row group.
            let ValueRows { points, numbers, .. } = std::mem::take(self);
            (self.points, self.numbers) = (points, numbers);
            self.points.clear();
            self.numbers.clear();
            chunks
        })
    }
}

impl ValueRows {
    fn push(&mut self, value: Value<'_>) {
        let row = self.numbers.len();
        self.numbers.push(match value {
            Value::Float(number) => number,
            Value::Bool(flag) => flag.into(),
            Value::Integer(number) if number.unsigned_abs() <= EXACT => number as i64 as f64,
            Value::Integer(number) => {
                // Only a sum of many values can have more than the column's 20 digits.
                self.exact
                    .extend((number.unsigned_abs() < 10_u128.pow(20)).then_some((row, number)));
                number as f64
            }
            Value::Text(text) => {
                self.texts.push((row, text.into_owned()));
                self.blanks.push(row);
                0.0
            }
        });
    }

    fn push_fault(&mut self, fault: Option<String>) {
        self.faults.extend(fault.map(|fault| (self.numbers.len(), fault)));
        self.blanks.push(self.numbers.len());
        self.numbers.push(0.0);
    }

    fn push_object(
        &mut self,
        value: &Bound<'_, PyAny>,
        fault: impl Fn() -> PyResult<Option<String>>,
    ) -> PyResult<()> {
        if let Ok(number) = value.cast::<PyFloat>() {
            self.push(Value::Float(number.value()));
        } else if let Ok(text) = value.cast::<PyString>() {
            self.push(Value::Text(text.to_cow()?));
        } else if value.is_none() {
            self.push_fault(fault()?);
        } else {
            let number = value.extract::<i64>().map(i128::from).or_else(|_| value.extract())?;
            self.push(Value::Integer(number));
        }
        Ok(())
    }

    fn push_records(&mut self, records: &Records) {
        // For each layout: its points' indexes, and its fields if they are all plain.
        let mut known: HashMap<*const Layout, (Vec<u32>, Option<Vec<Plain>>)> = HashMap::new();
        for stamped in records.yielding() {
            let (record, source) = (&stamped.record, source_of(&stamped.record));
            let layout = source.layout.get();
            let (points, plain) = known.entry(layout).or_insert_with(|| {
                let points = layout.fields.iter().map(|field| self.point_names.index(&field.text));
                (points.collect(), layout.fields.iter().map(|field| field.plain).collect())
            });
            let (row, first) = (layout.row(record), self.numbers.len());
            if let Some(plain) = plain.as_ref().filter(|_| row.is_whole()) {
                self.numbers.extend(plain.iter().map(|field| field.float(row.payload)));
                self.points.extend_from_slice(points);
            } else {
                for (field, &point) in layout.fields.iter().zip(&*points) {
                    self.push_field(field, &row);
                    self.points.resize(self.numbers.len(), point);
                }
            }
            self.heads.push(Head {
                micros: stamped.time.div_euclid(1000),
                bus: self.bus_names.index(&source.bus_name),
                device: self.device_names.index(&source.device_name),
                sync: record.round.map(|round| round.number as i64),
                rows: self.numbers.len() - first,
            });
        }
    }

    fn push_field(&mut self, field: &Field, row: &Row<'_>) {
        let (start, exact, texts) = (self.numbers.len(), self.exact.len(), self.texts.len());
        if let Some(plain) = field.plain.as_ref().filter(|_| row.is_whole()) {
            self.numbers.push(plain.float(row.payload));
        } else if let Some(registers) = field.registers(row) {
            self.numbers.extend(registers.iter().map(|&pair| f64::from(u16::from_be_bytes(pair))));
        } else if let Err(fault) = field.read(row, true, |value| self.push(value)) {
            // A list's fault is one row, in place of all its items.
            self.numbers.truncate(start);
            self.exact.truncate(exact);
            self.texts.truncate(texts);
            self.blanks.truncate(self.blanks.partition_point(|&row| row < start));
            return self.push_fault(Some(fault.into_owned()));
        }
        if field.is_list {
            self.lists.push((start, self.numbers.len() - start));
        }
    }
}
