use std::ffi::c_char;

use crate::Error;

/// What a call came to. The numbers never change.
#[repr(u32)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum approx_result {
    APPROX_OK = 0,
    /// A required pointer or callback is NULL.
    APPROX_ERR_NULL = 1,
    /// A number is NaN, infinite or outside what the function accepts.
    APPROX_ERR_RANGE = 2,
    /// A struct's `size` is too small or absurd, or it sets fields that this release lacks.
    APPROX_ERR_STRUCT_SIZE = 3,
    /// The call came from inside one of the same evictor's callbacks.
    APPROX_ERR_REENTERED = 4,
    /// The sample callback failed, or the clock gave no finite time.
    APPROX_ERR_CALLBACK = 5,
    /// There is nothing to return.
    APPROX_ERR_EMPTY = 6,
    /// The buffer or batch has no room.
    APPROX_ERR_FULL = 7,
    /// The two sketches differ in accuracy.
    APPROX_ERR_MISMATCH = 8,
    /// A serialized sketch or history is damaged.
    APPROX_ERR_DAMAGED = 9,
    /// A serialized sketch or history is from a later release.
    APPROX_ERR_VERSION = 10,
    /// A bug in the library. Free the handle and use it no more.
    APPROX_ERR_PANIC = 11,
}

impl From<Error> for approx_result {
    fn from(error: Error) -> Self {
        match error {
            Error::OutOfRange { .. } => Self::APPROX_ERR_RANGE,
            Error::AccuracyMismatch => Self::APPROX_ERR_MISMATCH,
            Error::DamagedBlob(_) => Self::APPROX_ERR_DAMAGED,
            Error::UnknownVersion(_) => Self::APPROX_ERR_VERSION,
        }
    }
}

/// Describes a result in a static string, which is never NULL. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn approx_result_text(result: u32) -> *const c_char {
    let texts = [
        c"success",
        c"a required pointer is NULL",
        c"a number is out of range",
        c"a struct's size field is wrong",
        c"called from inside a callback of the same evictor",
        c"a callback failed",
        c"there is nothing to return",
        c"there is no room",
        c"the sketches differ in accuracy",
        c"the serialized sketch or history is damaged",
        c"the serialized sketch or history is from a later release",
        c"internal error",
    ];
    texts.get(result as usize).unwrap_or(&c"unknown result").as_ptr()
}
