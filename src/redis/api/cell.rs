use std::cell::RefCell;

/// A static that is guarded by the server's global lock.
pub struct Global<T>(RefCell<Option<T>>);

// SAFETY: it is only reached from callbacks, which the server's lock serialises.
unsafe impl<T> Sync for Global<T> {}

impl<T> Global<T> {
    pub const fn empty() -> Self {
        Self(RefCell::new(None))
    }

    /// `None` if it is empty, or in use further up the stack: a call into the server can come
    /// back to us through a notification or another module.
    #[inline(always)]
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.0.try_borrow_mut().ok()?.as_mut().map(action)
    }

    /// Does nothing while it is in use.
    pub fn replace(&self, value: Option<T>) -> Option<T> {
        std::mem::replace(&mut *self.0.try_borrow_mut().ok()?, value)
    }
}
