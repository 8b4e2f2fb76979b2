//! Samples in InfluxDB's line protocol.
//!
//! InfluxDB drops a whole line if one of its fields has another type than before, or, in version 1,
//! an unsigned integer. So each field keeps one type here, and a value that does not go into that
//! type gets a field of its own, as in `flow[text]`.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::BuildHasher;
use std::sync::Arc;

use kisanbus_protocol::codec::Value;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::Text;
use super::keys::{Format, Keys};
use super::line_escapes::{FAULTS, SYNC, key_of, measurement_of, name_of, write_string};
use super::number::{Notation, write_float, write_integer};
use super::sample::{Batch, Faults, Item, Sample};

/// For so many of the devices that were removed last, the types of their fields are kept.
const MOST_REMOVED: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Type {
    Float,
    Integer,
    Boolean,
    Text,
}

impl Type {
    const ALL: [Type; 4] = [Type::Float, Type::Integer, Type::Boolean, Type::Text];

    fn title(self) -> &'static str {
        ["float", "integer", "boolean", "text"][self as usize]
    }
}

/// One measurement's, by escaped key. They are only ever added to.
type Types = BTreeMap<Box<str>, Type>;
/// A measurement, a field's type, its key, and the key that a value of another type went to.
type Misfit = (String, &'static str, String, String);

#[pyclass(module = "kisanbus._core")]
#[derive(Default)]
pub struct LineEncoder {
    /// The measurement of every device, if they share one.
    measurement: Option<String>,
    floats: bool,
    /// By escaped measurement.
    types: HashMap<Box<str>, Arc<Types>>,
    /// Like devices share their types.
    shared: HashSet<Arc<Types>>,
    /// By a hash of the measurement, with the count of removals before it. The database still has
    /// those fields, and would drop the lines of a device that came back with other types.
    removed: HashMap<u64, (u64, Arc<Types>)>,
    removals: u64,
    warned: HashSet<(String, String)>,
    misfits: Vec<Misfit>,
}

/// What lasts for one batch.
#[derive(Default)]
struct Scratch<'a> {
    items: Vec<Item<'a>>,
    /// The type of each point's field, if it is known, by the addresses of the keys and the types.
    settled: HashMap<(*const Keys, *const Types), Vec<Option<Type>>>,
}

#[pymethods]
impl LineEncoder {
    #[new]
    fn new(measurement: Option<String>, floats: bool) -> LineEncoder {
        let measurement = measurement.filter(|name| !name.is_empty());
        LineEncoder { measurement, floats, ..LineEncoder::default() }
    }

    fn measurement(&self, device: &str) -> String {
        measurement_of(self.measurement.as_deref().unwrap_or(device)).into_owned()
    }

    #[staticmethod]
    fn key(point: &str) -> String {
        key_of(point).into_owned()
    }

    fn settle(&mut self, measurement: &str, fields: Vec<(String, String)>) -> PyResult<()> {
        let known = |(key, title): (String, String)| {
            let kind = Type::ALL.into_iter().find(|kind| kind.title() == title);
            kind.map(|kind| (key, kind)).ok_or_else(|| PyValueError::new_err("no such type"))
        };
        let fields = fields.into_iter().map(known).collect::<PyResult<Vec<_>>>()?;
        let types = self.types_of(measurement);
        let mut added = Types::new();
        for (key, kind) in fields {
            self.type_of(&types, &mut added, &key, kind);
        }
        self.add(measurement, types, added);
        self.shared.retain(|types| Arc::strong_count(types) > 1);
        Ok(())
    }

    fn keep_only(&mut self, py: Python<'_>, devices: Vec<String>) {
        py.detach(|| {
            let kept: HashSet<String> = devices.iter().map(|one| self.measurement(one)).collect();
            for (measurement, types) in self.types.extract_if(|name, _| !kept.contains(&**name)) {
                let hash = self.removed.hasher().hash_one(&*measurement);
                self.removed.insert(hash, (self.removals, types));
                self.removals += 1;
            }
            if let Some(excess) = self.removed.len().checked_sub(MOST_REMOVED) {
                let mut order: Vec<u64> = self.removed.values().map(|one| one.0).collect();
                let oldest_kept = *order.select_nth_unstable(excess).1;
                self.removed.retain(|_, one| one.0 >= oldest_kept);
            }
            self.warned.retain(|field| kept.contains(&field.0));
            self.shared.retain(|types| Arc::strong_count(types) > 1);
        });
    }

    fn lines(
        &mut self,
        py: Python<'_>,
        batch: Batch,
        file: Option<i32>,
    ) -> PyResult<(Text, Vec<Misfit>)> {
        let text = py.detach(|| {
            let (mut scratch, before) = (Scratch::default(), self.shared.len());
            let text =
                Text::of(&batch, file, |out, sample| self.write_sample(out, sample, &mut scratch));
            // Not before now, or other types could take the address of some that `scratch` knows.
            if self.shared.len() > before {
                self.shared.retain(|types| Arc::strong_count(types) > 1);
            }
            text
        })?;
        Ok((text, std::mem::take(&mut self.misfits)))
    }
}

impl LineEncoder {
    /// A line for the sample's good values, and one in `kisanbus_faults` for its faults.
    fn write_sample<'a>(
        &mut self,
        out: &mut Vec<u8>,
        sample: &Sample<'a>,
        scratch: &mut Scratch<'a>,
    ) {
        let shared = self.measurement.as_deref().map(|name| measurement_of(name).into_owned());
        let measurement = shared.map_or_else(|| measurement_of(sample.device), Cow::Owned);
        let (types, mut added) = (self.types_of(&measurement), Types::new());
        let names = &sample.keys.names;
        let settled =
            scratch.settled.entry((sample.keys, Arc::as_ptr(&types))).or_insert_with(|| {
                names.iter().map(|name| types.get(&*key_of(name)).copied()).collect()
            });
        let keys = sample.keys.in_format(Format::LineProtocol, |out, name| {
            out.extend(key_of(name).as_bytes());
            out.push(b'=');
        });

        let start = out.len();
        write_head(out, &measurement, sample);
        let (first_field, mut faults) = (out.len(), Faults::new());
        for (index, (key, &kept)) in keys.iter().zip(&*settled).enumerate() {
            if let Some(decimal) = sample.decimal(index) {
                if kept == Some(Type::Float) {
                    key.write_with(out, decimal, b",");
                    continue;
                } else if kept == Some(Type::Integer) && decimal.is_integer() {
                    key.write_with(out, decimal, b"i,");
                    continue;
                }
            }
            let name = &*names[index];
            let is_list = match sample.read(index, &mut scratch.items) {
                Ok(is_list) => is_list,
                Err(fault) => {
                    faults.push((name, fault));
                    continue;
                }
            };
            let point = if is_list { name_of(name) } else { key_of(name) };
            let mut kept = kept.filter(|_| !is_list);
            for (number, value) in scratch.items.iter().enumerate() {
                let Some(value) = value else { continue };
                let kind = type_of_value(value);
                let kept =
                    *kept.get_or_insert_with(|| self.type_of(&types, &mut added, &point, kind));
                let field = FieldKey { point: &point, item: is_list.then_some(number) };
                self.write_field(out, &measurement, field, kept, value);
            }
        }
        if out.len() > first_field {
            write_end(out, sample);
        } else {
            out.truncate(start);
        }
        self.add(&measurement, types, added);

        let faults = sample.faults(faults);
        if !faults.is_empty() {
            write_head(out, FAULTS, sample);
            for (point, fault) in faults {
                out.extend(key_of(point).as_bytes());
                out.push(b'=');
                write_string(out, &fault);
                out.push(b',');
            }
            write_end(out, sample);
        }
    }

    /// Writes a comma after it.
    fn write_field(
        &mut self,
        out: &mut Vec<u8>,
        measurement: &str,
        key: FieldKey<'_>,
        kept: Type,
        value: &Value<'_>,
    ) {
        // An integer that goes into a float field, and whether its digits go beside it.
        let as_float = match *value {
            Value::Integer(number) if kept == Type::Float => {
                Some((number, !self.floats && number as f64 as i128 != number))
            }
            Value::Integer(number) if number > i64::MAX.into() => Some((number, true)),
            _ => None,
        };
        let kind = if as_float.is_some() { Type::Float } else { type_of_value(value) };
        let start = out.len();
        key.write(out);
        if kind != kept {
            let plain = out.len() - start;
            out.extend(["[", kind.title(), "]"].concat().as_bytes());
            if self.warned.insert((measurement.into(), key.point.into())) {
                let own = String::from_utf8_lossy(&out[start..]).into_owned();
                self.misfits.push((measurement.into(), kept.title(), own[..plain].into(), own));
            }
        }
        out.push(b'=');
        match value {
            Value::Bool(flag) => out.extend(if *flag { "true" } else { "false" }.as_bytes()),
            Value::Integer(number) => write_integer(out, *number),
            Value::Float(number) => write_float(out, *number, Notation::Repr),
            Value::Text(text) => write_string(out, text),
        }
        if kind == Type::Integer {
            out.push(b'i');
        }
        out.push(b',');
        if let Some((number, true)) = as_float {
            key.write(out);
            out.extend(b"[exact]=\"");
            write_integer(out, number);
            out.extend(b"\",");
        }
    }

    fn types_of(&mut self, measurement: &str) -> Arc<Types> {
        if let Some(types) = self.types.get(measurement) {
            return types.clone();
        }
        let removed = self.removed.remove(&self.removed.hasher().hash_one(measurement));
        let types = removed.map_or_else(|| self.share(Types::new()), |removed| removed.1);
        self.types.insert(measurement.into(), types.clone());
        types
    }

    /// The type of a field. One that has none yet takes that of its value, in `added`.
    fn type_of(&self, types: &Types, added: &mut Types, key: &str, value: Type) -> Type {
        let first = if self.floats && value == Type::Integer { Type::Float } else { value };
        types.get(key).copied().unwrap_or_else(|| *added.entry(key.into()).or_insert(first))
    }

    fn add(&mut self, measurement: &str, types: Arc<Types>, mut added: Types) {
        if added.is_empty() {
            return;
        }
        if self.measurement.is_some() {
            // In place, since one measurement for all devices may have very many fields.
            drop(types);
            Arc::make_mut(self.types.entry(measurement.into()).or_default()).extend(added);
        } else {
            added.append(&mut Types::clone(&types));
            let types = self.share(added);
            self.types.insert(measurement.into(), types);
        }
    }

    fn share(&mut self, types: Types) -> Arc<Types> {
        self.shared.get(&types).cloned().unwrap_or_else(|| {
            let types = Arc::new(types);
            self.shared.insert(types.clone());
            types
        })
    }
}

#[derive(Clone, Copy)]
struct FieldKey<'a> {
    point: &'a str,
    item: Option<usize>,
}

impl FieldKey<'_> {
    fn write(self, out: &mut Vec<u8>) {
        out.extend(self.point.as_bytes());
        if let Some(number) = self.item {
            out.push(b'[');
            write_integer(out, number as i128);
            out.push(b']');
        }
    }
}

fn type_of_value(value: &Value<'_>) -> Type {
    match value {
        Value::Float(_) => Type::Float,
        Value::Integer(_) => Type::Integer,
        Value::Bool(_) => Type::Boolean,
        Value::Text(_) => Type::Text,
    }
}

fn write_head(out: &mut Vec<u8>, measurement: &str, sample: &Sample<'_>) {
    for part in [measurement, ",bus=", &name_of(sample.bus), ",device=", &name_of(sample.device)] {
        out.extend(part.as_bytes());
    }
    out.push(b' ');
}

/// Follows the comma after the last field.
fn write_end(out: &mut Vec<u8>, sample: &Sample<'_>) {
    if let Some(round) = sample.sync {
        out.extend(SYNC.as_bytes());
        out.push(b'=');
        write_integer(out, round);
        out.extend(b"i,");
    }
    out.pop();
    out.push(b' ');
    write_integer(out, i128::from(sample.micros) * 1000);
    out.push(b'\n');
}
