//! Records as flat buffers, with no Python object for any value.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::ffi::CStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use arrow_buffer::ArrowNativeType;
use kisanbus_protocol::codec::{Plain, Value, Yields};
use kisanbus_wire::Stamped;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyMemoryView, PyString, PyTuple};

use crate::arrow::Memory;
use crate::layout::{Field, Layout, Row};
use crate::scan::{prefetch_ahead, source_of};
use crate::yields::{Offers, VALUES_BETWEEN};

/// The records of one shape. To Python it is a tuple of `Columns`' fields, in which the names of
/// devices that have since gone stand for `devices`.
pub struct Block {
    gone: Vec<Py<PyString>>,
    indexes: Vec<u32>,
    times: Vec<i64>,
    /// Its layout names the columns.
    first: Arc<Stamped>,
    fault_names: Vec<String>,
    columns: Vec<Column>,
}

struct Column {
    values: Memory,
    /// Empty if it has no fault.
    faults: Vec<u16>,
}

/// One block for each shape among the records, whose rows keep their order.
pub fn blocks(devices: &Bound<'_, PyTuple>, records: &[Arc<Stamped>]) -> Vec<Block> {
    let offers = Offers::of_application(records);
    let unpacked: Vec<_> = devices.py().detach(|| {
        let mut shapes: BTreeMap<u64, Vec<&Arc<Stamped>>> = BTreeMap::new();
        for (at, stamped) in records.iter().enumerate() {
            prefetch_ahead(&records[at..]);
            shapes.entry(shape(layout_of(stamped))).or_default().push(stamped);
        }
        shapes.into_values().map(|alike| (unpack(&alike, offers), alike)).collect()
    });
    let blocks = unpacked.into_iter().map(|((fault_names, columns), records)| {
        let (indexes, gone) = indexes(devices, &records);
        let times = records.iter().map(|stamped| stamped.time).collect();
        Block { gone, indexes, times, first: records[0].clone(), fault_names, columns }
    });
    blocks.collect()
}

impl<'py> IntoPyObject<'py> for Block {
    type Target = PyTuple;
    type Output = Bound<'py, PyTuple>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let no_faults = Memory::new(vec![0_u16; self.times.len()], c"H", None).into_view(py)?;
        let (values, faults) = (PyDict::new(py), PyDict::new(py));
        for (field, column) in layout_of(&self.first).fields.iter().zip(self.columns) {
            values.set_item(&field.name, column.values.into_view(py)?)?;
            let fault = if column.faults.is_empty() {
                PyMemoryView::from(&no_faults)?
            } else {
                Memory::new(column.faults, c"H", None).into_view(py)?
            };
            faults.set_item(&field.name, fault)?;
        }
        let time = Memory::new(self.times, c"q", None).into_view(py)?;
        let device = Memory::new(self.indexes, c"I", None).into_view(py)?;
        let fault_names = PyTuple::new(py, self.fault_names)?;
        (self.gone, fault_names, time, device, values, faults).into_pyobject(py)
    }
}

fn layout_of(stamped: &Stamped) -> &Layout {
    source_of(&stamped.record).layout.get()
}

fn shape(layout: &Layout) -> u64 {
    *layout.shape.get_or_init(|| {
        let mut hasher = DefaultHasher::new();
        for field in &layout.fields {
            (&field.text, field.yields, field.is_list, field.count, width(field)).hash(&mut hasher);
        }
        hasher.finish()
    })
}

/// The items in a row.
fn width(field: &Field) -> usize {
    field.count * if field.yields == Yields::Text { field.text_size() } else { 1 }
}

/// Each row's index into `devices`, which those that are no longer among them are to follow.
fn indexes(
    devices: &Bound<'_, PyTuple>,
    records: &[&Arc<Stamped>],
) -> (Vec<u32>, Vec<Py<PyString>>) {
    let (mut gone, mut places) = (Vec::new(), HashMap::new());
    let indexes = records.iter().map(|stamped| {
        let record = &stamped.record;
        let (mut index, name) = (record.scan.key.device, &source_of(record).device);
        if !devices.get_borrowed_item(index).is_ok_and(|listed| listed.is(name)) {
            index = *places.entry(name.as_ptr()).or_insert_with(|| {
                gone.push(name.clone_ref(devices.py()));
                devices.len() + gone.len() - 1
            });
        }
        index as u32
    });
    (indexes.collect(), gone)
}

/// The fault names, and each field's column.
fn unpack(records: &[&Arc<Stamped>], offers: Offers) -> (Vec<String>, Vec<Column>) {
    let rows = records.iter().map(|stamped| {
        let layout = layout_of(stamped);
        (layout, layout.row(&stamped.record))
    });
    let rows: Vec<_> = rows.collect();
    let runs = rows.chunk_by(|a, b| std::ptr::eq(a.0, b.0) && a.1.is_whole() == b.1.is_whole());
    let mut block =
        Unpacking { runs: runs.collect(), rows: rows.len(), fault_names: vec![String::new()] };
    let between = VALUES_BETWEEN.div_ceil(rows.len());
    let fields = rows[0].0.fields.iter().enumerate().inspect(|(index, _)| {
        if (index + 1) % between == 0 {
            offers.offer_core();
        }
    });
    let columns = fields.map(|(index, field)| match field.yields {
        Yields::Float => block.column(index, c"d", f64::NAN),
        Yields::Signed => block.column(index, c"q", 0_u64),
        Yields::Unsigned => block.column(index, c"Q", 0_u64),
        Yields::Register => block.column(index, c"H", 0_u16),
        Yields::Bool => block.column(index, c"?", 0_u8),
        Yields::Text => block.column(index, c"B", 0_u8),
    });
    let columns = columns.collect();
    (block.fault_names, columns)
}

struct Unpacking<'a> {
    /// Neighbouring rows that have one layout, and are all whole or all not.
    runs: Vec<&'a [(&'a Layout, Row<'a>)]>,
    rows: usize,
    fault_names: Vec<String>,
}

impl Unpacking<'_> {
    fn column<T: Item>(&mut self, index: usize, format: &'static CStr, blank: T) -> Column {
        let first = &self.runs[0][0].0.fields[index];
        let (width, is_text) = (width(first), first.yields == Yields::Text);
        let mut values: Vec<T> = Vec::with_capacity(self.rows * width);
        let mut faults: Vec<u16> = Vec::new();
        for run in &self.runs {
            let field = &run[0].0.fields[index];
            if let Some(plain) = field.plain.filter(|_| run[0].1.is_whole()) {
                values.extend(run.iter().map(|(_, row)| T::plain(&plain, row.payload)));
                continue;
            }
            for (_, row) in *run {
                let start = values.len();
                if let Err(fault) = read(field, row, &mut values) {
                    values.truncate(start);
                    values.resize(start + width, blank);
                    faults.resize(self.rows, 0);
                    faults[start / width] = code(&mut self.fault_names, fault);
                }
            }
        }
        let mut values = Memory::new(values, format, (is_text || first.is_list).then_some(width));
        values.string_size = (is_text && first.is_list).then(|| first.text_size());
        Column { values, faults }
    }
}

fn code(names: &mut Vec<String>, fault: Cow<'_, str>) -> u16 {
    let known = names.iter().skip(1).position(|name| *name == fault);
    1 + known.unwrap_or_else(|| {
        names.push(fault.into_owned());
        names.len() - 2
    }) as u16
}

fn read<'a, T: Item>(
    field: &'a Field,
    row: &Row<'_>,
    out: &mut Vec<T>,
) -> Result<(), Cow<'a, str>> {
    if let Some(registers) = field.registers(row) {
        out.extend(registers.iter().map(|&pair| T::integer(u16::from_be_bytes(pair).into())));
        return Ok(());
    }
    field.read(row, false, |value| match value {
        Value::Bool(flag) => out.push(T::integer(flag.into())),
        Value::Float(number) => out.push(T::float(number)),
        Value::Integer(number) => out.push(T::integer(number as i64)),
        Value::Text(text) => {
            let padded = text.bytes().chain(std::iter::repeat(0)).take(field.text_size());
            out.extend(padded.map(|byte| T::integer(byte.into())));
        }
    })
}

/// What a column is made of. A u64 holds the bits of either kind of 64-bit integer.
trait Item: ArrowNativeType {
    fn integer(number: i64) -> Self;

    fn float(number: f64) -> Self {
        Self::integer(number as i64)
    }

    #[inline]
    fn plain(plain: &Plain, payload: &[u8]) -> Self {
        Self::integer(plain.numerator(payload))
    }
}

impl Item for f64 {
    fn integer(number: i64) -> f64 {
        number as f64
    }

    fn float(number: f64) -> f64 {
        number
    }

    #[inline]
    fn plain(plain: &Plain, payload: &[u8]) -> f64 {
        plain.float(payload)
    }
}

macro_rules! integer_items {
    ($($kind:ty),*) => {$(
        impl Item for $kind {
            fn integer(number: i64) -> $kind {
                number as $kind
            }
        }
    )*};
}
integer_items!(u8, u16, u64);
