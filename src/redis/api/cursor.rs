use std::any::Any;
use std::ffi::{c_ulong, c_void};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::OnceLock;

use redis_module::raw::{self, RedisModuleCtx, RedisModuleKey, RedisModuleString};

use super::{Ctx, Kind, OpenKey, StrRef, assumed};

static CAN_SEEK: OnceLock<bool> = OnceLock::new();

/// A place in the scan of one database, or of one key. It stays valid whatever happens to the keys.
pub struct Cursor(*mut raw::RedisModuleScanCursor);

/// A closure for the server to call. Its panic is held back until the server has returned.
struct Visit<F> {
    visit: F,
    panic: Option<Box<dyn Any + Send>>,
}

impl<F> Visit<F> {
    #[inline]
    fn run(&mut self, call: impl FnOnce(&mut F)) {
        if self.panic.is_none() {
            self.panic = catch_unwind(AssertUnwindSafe(|| call(&mut self.visit))).err();
        }
    }

    #[inline]
    fn finish(self) {
        if let Some(panic) = self.panic {
            resume_unwind(panic)
        }
    }
}

impl Cursor {
    /// A database of so many keys takes several steps to scan.
    pub const KEYS_FOR_PROBE: u64 = 64;

    pub fn new() -> Self {
        // SAFETY: it takes no arguments.
        Self(unsafe { api!(RedisModule_ScanCursorCreate()) })
    }

    /// Visits one bucket of the selected database. After the last, it returns false and rewinds.
    #[inline]
    pub fn step<F: FnMut(&OpenKey<'_>)>(&mut self, ctx: Ctx<'_>, visit: F) -> bool {
        unsafe extern "C" fn callback<F: FnMut(&OpenKey<'_>)>(
            _: *mut RedisModuleCtx,
            name: *mut RedisModuleString,
            key: *mut RedisModuleKey,
            visit: *mut c_void,
        ) {
            // SAFETY: `visit` is the local below, and the name lives until we return.
            let (visit, name) = unsafe { (&mut *visit.cast::<Visit<F>>(), StrRef::new(name)) };
            if !key.is_null() {
                let lent = ManuallyDrop::new(OpenKey { key, name, context: PhantomData });
                visit.run(|visit| visit(&lent));
            }
        }
        let mut visit = Visit { visit, panic: None };
        // SAFETY: the context and cursor are valid, and the callback is done when this returns.
        let more = unsafe {
            api!(RedisModule_Scan(ctx.0, self.0, Some(callback::<F>), (&raw mut visit).cast())) != 0
        };
        visit.finish();
        if !more {
            self.rewind();
        }
        more
    }

    pub fn rewind(&mut self) {
        // SAFETY: the cursor is valid.
        unsafe { api!(RedisModule_ScanCursorRestart(self.0)) };
    }

    /// Gives the lengths of the elements in one bucket of a key. False after the last, or if the
    /// key is no table. One that is stored compactly is a single bucket.
    pub fn step_within<F: FnMut(u64)>(&mut self, key: &OpenKey<'_>, visit: F) -> bool {
        unsafe extern "C" fn callback<F: FnMut(u64)>(
            _: *mut RedisModuleKey,
            field: *mut RedisModuleString,
            value: *mut RedisModuleString,
            visit: *mut c_void,
        ) {
            let len = |part: *mut RedisModuleString| {
                // SAFETY: each string is null, or lives until we return.
                if part.is_null() { 0 } else { unsafe { StrRef::new(part) }.bytes().len() as u64 }
            };
            // SAFETY: `visit` is the local below.
            unsafe { &mut *visit.cast::<Visit<F>>() }.run(|visit| visit(len(field) + len(value)));
        }
        let mut visit = Visit { visit, panic: None };
        // SAFETY: the key is open, the cursor is valid, and the callback is done when this returns.
        let more = key.kind() == Kind::Table
            && unsafe {
                api!(RedisModule_ScanKey(
                    key.key,
                    self.0,
                    Some(callback::<F>),
                    (&raw mut visit).cast()
                )) != 0
            };
        visit.finish();
        more
    }

    /// The API cannot move a cursor, so this writes the number that SCAN takes. Any number is safe.
    #[inline]
    pub fn seek(&mut self, position: u64) {
        assert!(Self::can_seek());
        self.rewind();
        // SAFETY: the probe has shown that the first word is the position.
        unsafe { self.0.cast::<u64>().write(position) };
    }

    pub fn position(&self) -> u64 {
        assert!(Self::can_seek());
        // SAFETY: as in `seek`.
        unsafe { self.0.cast::<u64>().read() }
    }

    /// False until a probe has shown that it can.
    #[inline]
    pub fn can_seek() -> bool {
        CAN_SEEK.get() == Some(&true)
    }

    /// Finds out once whether a cursor's first word is its position. That takes keys to scan, which
    /// a server lacks while it loads its modules. So the selected database must have some.
    #[inline]
    pub fn probe_layout(ctx: Ctx<'_>) {
        if CAN_SEEK.get().is_some() {
            return;
        }
        let Some(can_seek) = Self::first_word_is_position(ctx) else { return };
        CAN_SEEK.get_or_init(|| can_seek);
        if !can_seek {
            assumed().log_fallback("commands that sample keys read all of them");
        }
    }

    /// `None` if the scan ended too soon to tell.
    #[cold]
    fn first_word_is_position(ctx: Ctx<'_>) -> Option<bool> {
        let [mut first, mut second, mut moved] = [(); 3].map(|()| Self::new());
        // SAFETY: the server allocated the cursor.
        let bytes = unsafe { api!(RedisModule_MallocSize(first.0.cast())) };
        if size_of::<c_ulong>() != 8 || !(16..=24).contains(&bytes) {
            return Some(false);
        }
        // SAFETY: the block is longer than a word, and a fresh cursor must have set its position.
        let word = |cursor: &Self| unsafe { cursor.0.cast::<u64>().read() };
        if word(&first) != 0 {
            return Some(false);
        }
        if !(first.step(ctx, |_| ()) && second.step(ctx, |_| ())) {
            return None;
        }
        // Two pointers would differ.
        if word(&first) == 0 || word(&first) != word(&second) {
            return Some(false);
        }
        // SAFETY: the word is a plain number, which the server itself gave to two such cursors.
        unsafe { moved.0.cast::<u64>().write(word(&first)) };
        let mut keys = [0, 0];
        first.step(ctx, |_| keys[0] += 1);
        moved.step(ctx, |_| keys[1] += 1);
        Some(word(&moved) == word(&first) && word(&moved) != word(&second) && keys[0] == keys[1])
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        // SAFETY: the cursor is ours.
        unsafe { api!(RedisModule_ScanCursorDestroy(self.0)) }
    }
}
