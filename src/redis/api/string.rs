use std::marker::PhantomData;
use std::ptr::null_mut;

use redis_module::raw::RedisModuleString;

/// A string that the server or a [`Str`] keeps alive.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct StrRef<'a>(pub(super) *mut RedisModuleString, PhantomData<&'a [u8]>);

impl<'a> StrRef<'a> {
    /// # Safety
    /// `string` must be valid and unchanged for `'a`.
    pub(super) unsafe fn new(string: *mut RedisModuleString) -> Self {
        Self(string, PhantomData)
    }

    /// # Safety
    /// `strings` must hold `count` strings, all valid and unchanged for `'a`.
    pub(super) unsafe fn slice(strings: *mut *mut RedisModuleString, count: i32) -> &'a [Self] {
        if count <= 0 {
            return &[];
        }
        // SAFETY: by the caller's promise, and `Self` is a transparent pointer.
        unsafe { std::slice::from_raw_parts(strings.cast(), count as usize) }
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        let mut len = 0;
        // SAFETY: the string lives for 'a, and the server returns its buffer and length.
        unsafe {
            let start = api!(RedisModule_StringPtrLen(self.0, &mut len));
            std::slice::from_raw_parts(start.cast(), len)
        }
    }
}

/// A string that we own.
#[repr(transparent)]
pub struct Str(pub(super) *mut RedisModuleString);

impl Str {
    #[inline(always)]
    pub fn new(bytes: &[u8]) -> Self {
        // SAFETY: the server copies the bytes. A null context leaves the string to us.
        Self(unsafe {
            api!(RedisModule_CreateString(null_mut(), bytes.as_ptr().cast(), bytes.len()))
        })
    }

    /// # Safety
    /// `string` must be null, or a reference that is ours to free.
    pub(super) unsafe fn adopt(string: *mut RedisModuleString) -> Option<Self> {
        (!string.is_null()).then(|| Self(string))
    }

    pub fn borrow_all(strings: &[Self]) -> &[StrRef<'_>] {
        // SAFETY: both types are a transparent pointer, and the result borrows the owners.
        unsafe { std::slice::from_raw_parts(strings.as_ptr().cast(), strings.len()) }
    }

    pub fn borrow(&self) -> StrRef<'_> {
        StrRef(self.0, PhantomData)
    }
}

impl Drop for Str {
    fn drop(&mut self) {
        // SAFETY: we hold one reference, and no context manages it.
        unsafe { api!(RedisModule_FreeString(null_mut(), self.0)) }
    }
}
