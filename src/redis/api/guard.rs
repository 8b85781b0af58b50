//! No panic reaches the server. After one, the module evicts nothing until it is loaded again.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use super::warn;

static HALTED: AtomicBool = AtomicBool::new(false);
static CAUSE: Mutex<String> = Mutex::new(String::new());
static FAULT: AtomicU8 = AtomicU8::new(0);

/// Where the load argument `inject-panic` can plant a panic, to test all this.
#[derive(Debug, Clone, Copy)]
pub enum Site {
    Command = 1,
    Scan,
    Delete,
    Filter,
    Notification,
}

impl Site {
    pub fn named(name: &[u8]) -> Option<Self> {
        let sites = [Self::Command, Self::Scan, Self::Delete, Self::Filter, Self::Notification];
        sites.into_iter().find(|site| format!("{site:?}").as_bytes().eq_ignore_ascii_case(name))
    }

    #[inline]
    pub fn pass(self) {
        if FAULT.load(Relaxed) == self as u8 {
            FAULT.store(0, Relaxed);
            panic!("injected panic at {self:?}");
        }
    }
}

/// Statics can outlive an unload, so every load starts here.
pub fn arm(fault: Option<Site>) {
    HALTED.store(false, Relaxed);
    FAULT.store(fault.map_or(0, |site| site as u8), Relaxed);
    panic::set_hook(Box::new(|panic| {
        let printable = |c: char| if c.is_ascii_graphic() { c } else { ' ' };
        if let Ok(mut cause) = CAUSE.try_lock()
            && !is_halted()
        {
            *cause = panic.to_string().chars().take(256).map(printable).collect();
        }
    }));
}

#[inline]
pub fn is_halted() -> bool {
    HALTED.load(Relaxed)
}

pub fn halt_cause() -> Option<String> {
    CAUSE.try_lock().ok().filter(|_| is_halted()).map(|cause| cause.clone())
}

#[inline]
pub fn guarded<T>(callback: impl FnOnce() -> T) -> Option<T> {
    panic::catch_unwind(AssertUnwindSafe(callback)).map_err(|_| halt()).ok()
}

#[cold]
fn halt() {
    if !HALTED.swap(true, Relaxed) {
        let cause = halt_cause().unwrap_or_default();
        warn(&format!("internal error; eviction is stopped until the module is reloaded: {cause}"));
    }
}
