//! A batch's lines of text, on their way to Python or to a file.

use std::ffi::c_int;
use std::io;

use pyo3::ffi;
use pyo3::prelude::*;

use super::sample::{Batch, Sample};

/// A piece of about this size is still in the processor's cache when the kernel copies it.
const PIECE: usize = 1 << 17;

/// Bytes that Python reads where they are. Copying megabytes would hold the GIL.
#[pyclass(frozen, module = "kisanbus._core")]
pub struct Text(Vec<u8>);

#[pymethods]
impl Text {
    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let bytes = &this.get().0;
        let (start, size) = (bytes.as_ptr().cast_mut().cast(), bytes.len() as isize);
        // SAFETY: the view is read-only, and holds a reference to `this`, which never changes.
        match unsafe { ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, size, 1, flags) } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }
}

impl Text {
    /// Given a file's descriptor, it writes most of the text there, in pieces of whole samples, and
    /// holds only the rest. Call it without the GIL.
    pub fn of<'a>(
        batch: &'a Batch,
        file: Option<c_int>,
        mut write: impl FnMut(&mut Vec<u8>, &Sample<'a>),
    ) -> PyResult<Text> {
        let Some(file) = file else { return Ok(Text(batch.encode(write))) };
        let mut out = Vec::with_capacity(2 * PIECE);
        for sample in batch.samples() {
            write(&mut out, &sample);
            if out.len() >= PIECE && write_to(file, &out).map_err(crate::os_error)? {
                out.clear();
            }
        }
        Ok(Text(out))
    }
}

/// Says whether it has written. An empty file may have been rotated, and then needs its header.
#[cfg(unix)]
fn write_to(descriptor: c_int, bytes: &[u8]) -> io::Result<bool> {
    use std::io::Write;
    use std::os::fd::FromRawFd;
    // SAFETY: the caller keeps the descriptor open during the call, and it is not closed here.
    let mut file = std::mem::ManuallyDrop::new(unsafe { std::fs::File::from_raw_fd(descriptor) });
    if file.metadata()?.len() == 0 {
        return Ok(false);
    }
    file.write_all(bytes).map(|()| true)
}

/// Python's descriptors there belong to its C library.
#[cfg(not(unix))]
fn write_to(_: c_int, _: &[u8]) -> io::Result<bool> {
    Ok(false)
}
