//! `kisanbus._core`. Narrow and batched: `python/kisanbus/_core.pyi` describes it.

mod arrow;
mod codec;
mod columns;
mod encode;
mod events;
mod layout;
mod line;
mod objects;
mod request;
mod scan;
mod settings;
mod site_file;
mod stream;
mod symptom;
mod wire;
mod yields;

use kisanbus_protocol::{Invalid, Timing};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

/// It keeps our memory together in huge pages, and frees cheaply what another thread allocated.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn value_error(invalid: Invalid) -> PyErr {
    PyValueError::new_err(invalid.0)
}

/// PyO3's own conversion loses the `errno`.
fn os_error(error: std::io::Error) -> PyErr {
    pyo3::exceptions::PyOSError::new_err((error.raw_os_error(), error.to_string()))
}

#[pyfunction]
fn now() -> u64 {
    kisanbus_wire::now()
}

#[pyfunction]
fn silences(baud: u32, character_bits: u8) -> (u64, u64, u64) {
    let timing = Timing::serial(baud, character_bits);
    (timing.character, timing.t15, timing.t35)
}

#[pymodule]
mod _core {
    use pyo3::prelude::*;

    #[pymodule_export]
    use super::{
        codec::Codec, layout::Layout, line::Line, now, request::Request, scan::Scan, silences,
        site_file::parse_toml, stream::Stream, symptom::Symptom, wire::Wire,
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        super::arrow::register(module)?;
        super::encode::register(module)
    }
}
