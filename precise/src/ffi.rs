//! The C interface. `include/cgc_precise.h` documents each call, and what the caller promises of
//! the pointers that it passes. No logic lives here beyond turning errors into return values.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::{ptr, slice};

use crate::{Error, Root, TypeId, Value};

/// C promises that a root outlives its stay on the root stack, which is all that the heap needs.
type Heap = crate::Heap<'static>;

const NO_TYPE: TypeId = TypeId(0);

/// `enum cgc_precise_error`.
#[derive(Clone, Copy)]
#[repr(C)]
enum Code {
    Ok,
    OutOfMemory,
    UnknownCollector,
    BadSize,
    RootStack,
    BadArgument,
}

thread_local! {
    static LAST_ERROR: RefCell<(Code, CString)> = RefCell::new((Code::Ok, CString::default()));
}

#[cold]
fn remember(error: Error) {
    let code = match error {
        Error::OutOfMemory { .. } | Error::HeapUnavailable(_) => Code::OutOfMemory,
        Error::UnknownCollector(_) => Code::UnknownCollector,
        Error::HeapSize(_) | Error::EmptyObject | Error::ObjectTooLarge { .. } => Code::BadSize,
        Error::RootOverflow(_) | Error::RootUnderflow { .. } | Error::BadRoot { .. } => {
            Code::RootStack
        }
        _ => Code::BadArgument,
    };
    let message = CString::new(error.to_string()).unwrap_or_default();
    // The slot is gone if an exit handler calls us; the return value still tells of the failure.
    let _ = LAST_ERROR.try_with(|last| last.replace((code, message)));
}

/// Runs `call`; if it fails, remembers why and returns `failure`.
#[inline]
fn or_else<T>(failure: T, call: impl FnOnce() -> Result<T, Error>) -> T {
    call().unwrap_or_else(|error| {
        remember(error);
        failure
    })
}

#[inline]
fn status(call: impl FnOnce() -> Result<(), Error>) -> c_int {
    or_else(-1, || call().map(|()| 0))
}

#[inline]
fn required<T>(argument: Option<T>, name: &'static str) -> Result<T, Error> {
    match argument {
        Some(argument) => Ok(argument),
        None => Err(Error::NullArgument(name)),
    }
}

/// # Safety
/// `items` is NULL or points to `count` items that stay unchanged while the slice is in use.
unsafe fn array<'a, T>(
    items: *const T,
    count: usize,
    name: &'static str,
) -> Result<&'a [T], Error> {
    match (items.is_null(), count) {
        (_, 0) => Ok(&[]),
        (true, _) => Err(Error::NullArgument(name)),
        // SAFETY: the caller's promise.
        (false, _) => Ok(unsafe { slice::from_raw_parts(items, count) }),
    }
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_last_error() -> Code {
    LAST_ERROR
        .try_with(|last| last.borrow().0)
        .unwrap_or(Code::Ok)
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_last_error_message() -> *const c_char {
    LAST_ERROR
        .try_with(|last| last.borrow().1.as_ptr())
        .unwrap_or(c"".as_ptr())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cgc_precise_create(
    collector: *const c_char,
    words: usize,
) -> Option<Box<Heap>> {
    or_else(None, || {
        if collector.is_null() {
            return Err(Error::NullArgument("collector"));
        }
        // SAFETY: the caller passes a C string.
        let name = unsafe { CStr::from_ptr(collector) }.to_string_lossy();
        Ok(Some(Box::new(Heap::new(&name, words)?)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_destroy(heap: Option<Box<Heap>>) {
    drop(heap);
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_set_root_limit(heap: Option<&mut Heap>, limit: usize) -> c_int {
    status(|| required(heap, "heap").map(|heap| heap.set_root_limit(limit)))
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_time_pauses(heap: Option<&mut Heap>, on: bool) -> c_int {
    status(|| required(heap, "heap").map(|heap| heap.time_pauses(on)))
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_push_root(heap: Option<&mut Heap>, root: Option<&'static Root>) -> c_int {
    status(|| required(heap, "heap")?.push_root(required(root, "root")?))
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_pop_roots(heap: Option<&mut Heap>, count: usize) -> c_int {
    status(|| required(heap, "heap")?.pop_roots(count))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cgc_precise_vector_type(
    heap: Option<&mut Heap>,
    count: usize,
    elements: *const TypeId,
) -> TypeId {
    or_else(NO_TYPE, || {
        // SAFETY: the caller passes `count` elements.
        let elements = unsafe { array(elements, count, "elements") }?;
        required(heap, "heap")?.vector_type(elements)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cgc_precise_record_type(
    heap: Option<&mut Heap>,
    fields: usize,
    pointers: usize,
    pointer_offsets: *const usize,
) -> TypeId {
    or_else(NO_TYPE, || {
        // SAFETY: the caller passes `pointers` offsets.
        let offsets = unsafe { array(pointer_offsets, pointers, "pointer_offsets") }?;
        required(heap, "heap")?.record_type(fields, offsets)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cgc_precise_tuple(
    heap: Option<&mut Heap>,
    count: usize,
    fields: *const Value,
) -> Value {
    or_else(Value::NIL, || {
        let heap = required(heap, "heap")?;
        if fields.is_null() {
            return heap.nil_tuple(count);
        }
        // SAFETY: the caller passes `count` values that are neither in the heap nor roots.
        heap.tuple(unsafe { slice::from_raw_parts(fields, count) })
    })
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_record(heap: Option<&mut Heap>, id: TypeId) -> Value {
    or_else(Value::NIL, || required(heap, "heap")?.record(id))
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_store(
    heap: Option<&mut Heap>,
    object: Value,
    index: usize,
    value: Value,
) -> c_int {
    status(|| required(heap, "heap")?.store(object, index, value))
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_length(heap: Option<&Heap>, object: Value) -> usize {
    or_else(0, || required(heap, "heap")?.length(object))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cgc_precise_format(
    heap: Option<&Heap>,
    id: TypeId,
    value: Value,
    buffer: *mut u8,
    size: usize,
) -> isize {
    or_else(-1, || {
        let text = required(heap, "heap")?.format(id, value)?;
        if let Some(room) = size.checked_sub(1) {
            let buffer = required(ptr::NonNull::new(buffer), "buffer")?.as_ptr();
            let shown = &text.as_bytes()[..text.len().min(room)];
            // SAFETY: the caller passes `size` bytes, and `room` leaves one for the terminator.
            unsafe { fill(buffer, shown.len() + 1, shown) };
        }
        Ok(text.len() as isize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cgc_precise_collect(heap: Option<&mut Heap>) -> c_int {
    status(|| required(heap, "heap")?.collect())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cgc_precise_get_stats(
    heap: Option<&Heap>,
    stats: *mut u8,
    size: usize,
) -> c_int {
    status(|| {
        let statistics = required(heap, "heap")?.statistics();
        let stats = required(ptr::NonNull::new(stats), "stats")?.as_ptr();
        // SAFETY: the caller passes `size` bytes.
        unsafe { fill(stats, size, bytemuck::bytes_of(&statistics)) };
        Ok(())
    })
}

/// Writes `size` bytes: as many of `bytes` as fit, then zeros.
///
/// # Safety
/// `buffer` has room for `size` bytes.
unsafe fn fill(buffer: *mut u8, size: usize, bytes: &[u8]) {
    // SAFETY: both writes stay within `size` bytes.
    unsafe {
        buffer.write_bytes(0, size);
        buffer.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len().min(size));
    }
}
