//! What encoders read: a raw record, or a copy of a Python `Sample`. Neither needs the GIL.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use kisanbus_protocol::codec::Value;
use kisanbus_wire::Stamped;
use pyo3::exceptions::PyTypeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBool, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};

use super::keys::Keys;
use super::number::Decimal;
use crate::layout::{Field, Row};
use crate::scan::source_of;
use crate::stream::Records;

/// A point's value, or one of a list's. Only a Python sample can have `None` without a fault.
pub type Item<'a> = Option<Value<'a>>;
/// Points and their faults.
pub type Faults<'a> = Vec<(&'a str, Cow<'a, str>)>;

pub enum Batch {
    Raw(Py<Records>),
    Copied(Vec<Copied>),
}

pub struct Copied {
    micros: i64,
    bus: String,
    device: String,
    sync: Option<i128>,
    keys: Arc<Keys>,
    points: Vec<Point>,
    faults: Vec<(String, String)>,
}

enum Point {
    One(Item<'static>),
    List(Vec<Item<'static>>),
    /// An index into the sample's faults.
    Fault(usize),
}

pub struct Sample<'a> {
    /// Since 1970.
    pub micros: i64,
    pub bus: &'a str,
    pub device: &'a str,
    pub sync: Option<i128>,
    pub keys: &'a Keys,
    /// The payload of a record whose every request was answered.
    whole: Option<&'a [u8]>,
    values: Values<'a>,
}

enum Values<'a> {
    Raw(&'a [Field], Row<'a>),
    Copied(&'a Copied),
}

impl Batch {
    pub fn samples(&self) -> Box<dyn ExactSizeIterator<Item = Sample<'_>> + '_> {
        match self {
            Batch::Raw(records) => Box::new(records.get().yielding().map(Sample::raw)),
            Batch::Copied(copies) => Box::new(copies.iter().map(Sample::copied)),
        }
    }

    /// The samples' text, end to end.
    pub fn encode<'a>(&'a self, mut write: impl FnMut(&mut Vec<u8>, &Sample<'a>)) -> Vec<u8> {
        /// One long sample among short ones must not claim a great deal of memory.
        const MOST_RESERVED: usize = 1 << 24;
        /// The size of so many samples tells how much room all need.
        const FIRST: usize = 16;
        let (mut out, samples) = (Vec::new(), self.samples());
        let count = samples.len();
        for (done, sample) in samples.enumerate() {
            if done == FIRST {
                out.reserve((count * (out.len() / FIRST) * 9 / 8).min(MOST_RESERVED));
            }
            write(&mut out, &sample);
        }
        out
    }
}

impl<'a> Sample<'a> {
    fn raw(stamped: &'a Stamped) -> Sample<'a> {
        let (record, source) = (&stamped.record, source_of(&stamped.record));
        let layout = source.layout.get();
        let row = layout.row(record);
        Sample {
            micros: stamped.time.div_euclid(1000),
            bus: &source.bus_name,
            device: &source.device_name,
            sync: record.round.map(|round| round.number.into()),
            keys: Keys::of(layout),
            whole: row.is_whole().then_some(&record.payload),
            values: Values::Raw(&layout.fields, row),
        }
    }

    fn copied(copy: &'a Copied) -> Sample<'a> {
        let Copied { micros, sync, ref bus, ref device, ref keys, .. } = *copy;
        Sample { micros, bus, device, sync, keys, whole: None, values: Values::Copied(copy) }
    }

    /// A point's value, where that is quicker than [`read`](Self::read).
    #[inline(always)]
    pub fn decimal(&self, index: usize) -> Option<Decimal> {
        self.keys.decimals[index].as_ref()?.read(self.whole?)
    }

    /// As [`decimal`](Self::decimal), for a float.
    #[inline(always)]
    pub fn float(&self, index: usize) -> Option<f64> {
        self.keys.floats.get(index)?.as_ref()?.read(self.whole?)
    }

    /// Replaces `items` with a point's, and says whether they are a list. Fails with its fault.
    pub fn read(&self, index: usize, items: &mut Vec<Item<'a>>) -> Result<bool, Cow<'a, str>> {
        items.clear();
        match &self.values {
            Values::Raw(fields, row) => {
                let field = &fields[index];
                if let Some(registers) = field.registers(row) {
                    let number = |&pair| Some(Value::Integer(u16::from_be_bytes(pair).into()));
                    items.extend(registers.iter().map(number));
                } else {
                    field.read(row, true, |value| items.push(Some(value)))?;
                }
                Ok(field.is_list)
            }
            Values::Copied(copy) => {
                match &copy.points[index] {
                    Point::One(item) => items.push(item.clone()),
                    Point::List(list) => items.extend_from_slice(list),
                    Point::Fault(at) => return Err(Cow::from(&copy.faults[*at].1)),
                }
                Ok(matches!(copy.points[index], Point::List(_)))
            }
        }
    }

    /// Its faults, given those that reading its points has `found`.
    pub fn faults(&self, found: Faults<'a>) -> Faults<'a> {
        let Values::Copied(copy) = self.values else { return found };
        copy.faults.iter().map(|(point, fault)| (point.as_str(), fault.into())).collect()
    }
}

impl<'py> FromPyObject<'_, 'py> for Batch {
    type Error = PyErr;

    fn extract(batch: Borrowed<'_, 'py, PyAny>) -> PyResult<Batch> {
        if let Ok(records) = batch.cast::<Records>() {
            return Ok(Batch::Raw(records.to_owned().unbind()));
        }
        let mut known = HashMap::new();
        let copies = batch.try_iter()?.map(|sample| copy(&sample?, &mut known));
        copies.collect::<PyResult<_>>().map(Batch::Copied)
    }
}

fn copy(
    sample: &Bound<'_, PyAny>,
    known: &mut HashMap<Vec<PyBackedStr>, Arc<Keys>>,
) -> PyResult<Copied> {
    let py = sample.py();
    let faults = sample.getattr(intern!(py, "faults"))?.cast_into::<PyDict>()?;
    let faults = faults.iter().map(|(point, fault)| Ok((point.extract()?, fault.extract()?)));
    let faults: Vec<(String, String)> = faults.collect::<PyResult<_>>()?;
    let places: HashMap<&str, usize> = faults.iter().map(|fault| &*fault.0).zip(0..).collect();
    let values = sample.getattr(intern!(py, "values"))?.cast_into::<PyDict>()?;
    let mut names = Vec::<PyBackedStr>::with_capacity(values.len());
    let mut points = Vec::with_capacity(values.len());
    for (name, value) in values.iter() {
        let name: PyBackedStr = name.extract()?;
        points.push(match places.get(&*name) {
            Some(&at) if value.is_none() => Point::Fault(at),
            _ if value.is_instance_of::<PyList>() || value.is_instance_of::<PyTuple>() => {
                Point::List(value.try_iter()?.map(|one| item(&one?)).collect::<PyResult<_>>()?)
            }
            _ => Point::One(item(&value)?),
        });
        names.push(name);
    }
    let keys = known
        .entry(names)
        .or_insert_with_key(|names| Arc::new(Keys::new(names.iter().map(|name| (&**name, None)))));
    Ok(Copied {
        micros: micros(&sample.getattr(intern!(py, "time"))?)?,
        bus: sample.getattr(intern!(py, "bus"))?.extract()?,
        device: sample.getattr(intern!(py, "device"))?.extract()?,
        sync: sample.getattr(intern!(py, "sync"))?.extract()?,
        keys: keys.clone(),
        points,
        faults,
    })
}

pub fn item(value: &Bound<'_, PyAny>) -> PyResult<Item<'static>> {
    Ok(Some(if let Ok(number) = value.cast::<PyFloat>() {
        Value::Float(number.value())
    } else if let Ok(flag) = value.cast::<PyBool>() {
        Value::Bool(flag.is_true())
    } else if value.is_instance_of::<PyInt>() {
        Value::Integer(value.extract::<i64>().map(i128::from).or_else(|_| value.extract())?)
    } else if value.is_instance_of::<PyString>() {
        Value::Text(value.extract::<String>()?.into())
    } else if value.is_none() {
        return Ok(None);
    } else {
        let kind = value.get_type().name()?;
        return Err(PyTypeError::new_err(format!(
            "a value is a bool, an int, a float, a str or a list of them, not a {kind}"
        )));
    }))
}

fn micros(time: &Bound<'_, PyAny>) -> PyResult<i64> {
    static MICROS: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    MICROS.import(time.py(), "kisanbus._recording.batch", "microseconds")?.call1((time,))?.extract()
}
