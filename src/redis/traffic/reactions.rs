//! Whether another module runs commands when it hears of an eviction.
//!
//! From Redis 7.2 a push for the waiting client, made while any module's command runs, is handed to
//! the client whose command next ends a unit. In the filter that is this module's own: the push is
//! lost, and Redis 8.2 aborts. So where such a module is loaded, the filter evicts nothing for a
//! client that receives pushes. Slices are safe, and nearly always show the reaction first.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::redis::api::{ClientInfo, Request};

/// Evictions have been announced, and no client has had a turn since.
static AWAITED: AtomicBool = AtomicBool::new(false);
static SEEN: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn set_awaited(awaited: bool) {
    AWAITED.store(awaited, Relaxed);
}

#[inline]
pub fn on_request(request: &Request<'_>) {
    if AWAITED.load(Relaxed) {
        note_first_request(request);
    }
}

#[cold]
fn note_first_request(request: &Request<'_>) {
    set_awaited(false);
    SEEN.fetch_or(request.client_id().is_some_and(|id| ClientInfo::of(id).is_none()), Relaxed);
}

pub fn were_seen() -> bool {
    SEEN.load(Relaxed)
}

/// For when a module has come or gone.
pub fn forget() {
    SEEN.store(false, Relaxed);
}
