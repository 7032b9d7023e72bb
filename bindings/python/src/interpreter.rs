//! The things that PyO3 cannot do safely for this module.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::hint::black_box;
use std::mem::ManuallyDrop;
use std::os::fd::{FromRawFd, RawFd};
use std::sync::OnceLock;
use std::{mem, ptr, slice, thread};

use pyo3::ffi::{self, Py_ssize_t, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyMemoryView, PyTuple};

use crate::Object;

unsafe extern "C-unwind" {
    fn PyObject_CallObject(function: *mut PyObject, arguments: *mut PyObject) -> *mut PyObject;
}

unsafe extern "C" {
    // Its successor joined the stable ABI only in Python 3.11.
    fn PyObject_AsReadBuffer(
        of: *mut PyObject,
        at: *mut *const c_void,
        len: *mut Py_ssize_t,
    ) -> c_int;
}

/// Calls a function that may be written in Python. Nothing else in this crate may.
///
/// At exit, Python before 3.14 ends a daemon thread by unwinding it, and that aborts the process
/// when it reaches Rust. So the thread is stopped here instead, as later versions stop it.
pub fn call<'py>(
    function: &Object<'py>,
    arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>, Error: Into<PyErr>>,
) -> PyResult<Object<'py>> {
    struct Stop;

    impl Drop for Stop {
        fn drop(&mut self) {
            loop {
                thread::park();
            }
        }
    }

    let no_collection = NoCollection::new(function.py());
    let arguments = arguments.into_pyobject(function.py()).map_err(Into::into)?;
    drop(no_collection);
    // Hidden from the optimizer, to which PyO3 declares it as never unwinding.
    let call_object: unsafe extern "C-unwind" fn(_, _) -> _ = black_box(PyObject_CallObject);
    let stop = Stop;
    // SAFETY: the thread is attached, and both objects outlive the call.
    let result = unsafe { call_object(function.as_ptr(), arguments.as_ptr()) };
    mem::forget(stop);
    // SAFETY: the result is a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(function.py(), result) }
}

/// Keeps the garbage collector off while it lives, which must not be across a [`call`].
///
/// Before Python 3.12, making a container may collect garbage, and so run a `__del__`.
pub struct NoCollection<'py> {
    was_enabled: bool,
    _attached: Python<'py>,
}

impl<'py> NoCollection<'py> {
    pub fn new(py: Python<'py>) -> Self {
        static IS_NEEDED: OnceLock<bool> = OnceLock::new();
        let is_needed = *IS_NEEDED.get_or_init(|| py.version_info() < (3, 12));
        // SAFETY: the thread is attached.
        Self { was_enabled: is_needed && unsafe { ffi::PyGC_Disable() } != 0, _attached: py }
    }
}

impl Drop for NoCollection<'_> {
    fn drop(&mut self) {
        if self.was_enabled {
            // SAFETY: the thread is still attached.
            unsafe { ffi::PyGC_Enable() };
        }
    }
}

/// The bytes of a contiguous memoryview, which can be read without the GIL.
pub struct Buffer {
    _view: Py<PyMemoryView>,
    address: usize,
    len: usize,
}

impl Buffer {
    pub fn of(object: &Object<'_>) -> PyResult<Self> {
        // A view of our own, which no Python code can release.
        let view = PyMemoryView::from(object)?;
        let (mut start, mut len) = (ptr::null(), 0);
        // SAFETY: the thread is attached, and both pointers are to locals.
        if unsafe { PyObject_AsReadBuffer(view.as_ptr(), &raw mut start, &raw mut len) } != 0 {
            return Err(PyErr::fetch(object.py()));
        }
        Ok(Self { _view: view.unbind(), address: start.expose_provenance(), len: len as usize })
    }

    pub fn bytes(&self) -> &[u8] {
        if self.len == 0 {
            return &[];
        }
        // SAFETY: the view keeps the memory in place. That no other thread writes to an array
        // while it is being stored is the caller's duty, as it is for `file.write`.
        unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(self.address), self.len) }
    }
}

#[inline]
pub fn reference_count(object: &Object<'_>) -> isize {
    // SAFETY: the object is alive.
    unsafe { ffi::Py_REFCNT(object.as_ptr()) }
}

/// Lends the file behind a Python file's `fileno()`.
pub fn with_file<T>(descriptor: RawFd, action: impl FnOnce(&File) -> T) -> T {
    // SAFETY: the Python file keeps the descriptor open during the call, and it is not closed here.
    action(&ManuallyDrop::new(unsafe { File::from_raw_fd(descriptor) }))
}

/// The memory of a vector, which is no longer Rust's alone: an array may be given a part to write to.
pub struct Allocation {
    address: usize,
    len: usize,
    capacity: usize,
}

impl From<Vec<u8>> for Allocation {
    fn from(bytes: Vec<u8>) -> Self {
        let mut bytes = ManuallyDrop::new(bytes);
        let (len, capacity) = (bytes.len(), bytes.capacity());
        Self { address: bytes.as_mut_ptr().expose_provenance(), len, capacity }
    }
}

impl Allocation {
    /// Whoever is given this must not write while the value is being decoded.
    pub fn writable_address(&self) -> usize {
        self.address
    }

    pub fn as_slice(&self) -> &[u8] {
        // SAFETY: these are the vector's own pointer and length. Only decoding asks for a slice,
        // and the arrays that may write reach their caller after that.
        unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(self.address), self.len) }
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        let start = ptr::with_exposed_provenance_mut::<u8>(self.address);
        // SAFETY: these are the parts of a vector that nothing else frees.
        drop(unsafe { Vec::from_raw_parts(start, self.len, self.capacity) });
    }
}
