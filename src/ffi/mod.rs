//! The C ABI. cbindgen turns this directory into include/approx_evict.h, doc comments included.
//!
//! Handles and out pointers are taken as `Option<&T>` and the like, which have the layout of a
//! pointer that may be null. So the one promise that every function needs from its caller is the
//! one at the top of the header: a pointer is null or valid.
#![allow(unsafe_code, non_camel_case_types, clippy::missing_safety_doc)]

pub mod callbacks;
pub mod curve;
pub mod cutoff;
pub mod evictor;
pub mod history;
mod hits;
pub mod parts;
pub mod result;
pub mod sketch;
pub mod table;

use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use result::approx_result;

type Outcome<T = ()> = Result<T, approx_result>;
type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

fn guard(body: impl FnOnce() -> Outcome) -> approx_result {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(outcome) => outcome.err().unwrap_or(approx_result::APPROX_OK),
        Err(_) => approx_result::APPROX_ERR_PANIC,
    }
}

/// Checks `out` before `body` has any effect, and writes it only on success.
fn produce<T>(out: Out<'_, T>, body: impl FnOnce() -> Outcome<T>) -> approx_result {
    guard(|| {
        present(out)?.write(body()?);
        Ok(())
    })
}

fn present<T>(pointer: Option<T>) -> Outcome<T> {
    pointer.ok_or(approx_result::APPROX_ERR_NULL)
}

fn in_range(holds: bool) -> Outcome {
    if holds { Ok(()) } else { Err(approx_result::APPROX_ERR_RANGE) }
}

/// # Safety
/// Unless it is null, `start` must point to `len` bytes that stay unchanged for `'a`.
unsafe fn bytes<'a>(start: *const std::ffi::c_void, len: usize, limit: usize) -> Outcome<&'a [u8]> {
    in_range(len <= limit)?;
    match (len, start.is_null()) {
        (0, _) => Ok(&[]),
        (_, true) => Err(approx_result::APPROX_ERR_NULL),
        // SAFETY: by the caller's promise.
        _ => Ok(unsafe { std::slice::from_raw_parts(start.cast(), len) }),
    }
}

/// Copies `blob` to `buffer` unless that is null, and returns its length.
///
/// # Safety
/// Unless it is null, `buffer` must have room for `capacity` bytes, apart from `blob`.
unsafe fn copy_out(blob: &[u8], buffer: *mut std::ffi::c_void, capacity: usize) -> Outcome<usize> {
    if !buffer.is_null() {
        if capacity < blob.len() {
            return Err(approx_result::APPROX_ERR_FULL);
        }
        // SAFETY: by the caller's promise.
        unsafe { buffer.cast::<u8>().copy_from_nonoverlapping(blob.as_ptr(), blob.len()) };
    }
    Ok(blob.len())
}

/// The size that a struct of a later release may claim.
const MAX_STRUCT_SIZE: usize = 4096;

/// The `size` field that a growable struct starts with, if it is at least `T`'s and plausible.
///
/// # Safety
/// Unless it is null, `value` must point to that field.
unsafe fn claimed_size<T>(value: *const T) -> Outcome<usize> {
    // SAFETY: by the caller's promise.
    let size = *present(unsafe { value.cast::<usize>().as_ref() })?;
    let plausible = (size_of::<T>()..=MAX_STRUCT_SIZE).contains(&size);
    if plausible { Ok(size) } else { Err(approx_result::APPROX_ERR_STRUCT_SIZE) }
}

/// Reads a config. One from a later release is accepted if it leaves its new fields at zero.
///
/// # Safety
/// Unless it is null, `config` must point to as many bytes as its first field says.
unsafe fn read_config<T: Copy>(config: *const T) -> Outcome<T> {
    // SAFETY: by the caller's promise, and `T` is read only once the size is known to cover it.
    unsafe {
        let size = claimed_size(config)?;
        let unknown = bytes(config.add(1).cast(), size - size_of::<T>(), MAX_STRUCT_SIZE)?;
        if unknown.iter().all(|&byte| byte == 0) {
            Ok(*config)
        } else {
            Err(approx_result::APPROX_ERR_STRUCT_SIZE)
        }
    }
}
