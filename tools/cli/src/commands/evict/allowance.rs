//! What a sweep may still take.

use std::sync::{Mutex, MutexGuard};

/// An amount in the goal's unit, which several primaries can share.
pub struct Allowance(Mutex<f64>);

impl Allowance {
    pub fn new(amount: f64) -> Self {
        Self(Mutex::new(amount))
    }

    fn left(&self) -> MutexGuard<'_, f64> {
        self.0.lock().expect("no holder panics")
    }

    /// Returns whether a key of this amount may go. If it then stays, call `give_back`.
    pub fn reserve(&self, amount: f64) -> bool {
        let mut left = self.left();
        if *left <= 0.0 {
            return false;
        }
        *left -= amount;
        true
    }

    pub fn give_back(&self, amount: f64) {
        *self.left() += amount;
    }

    pub fn is_spent(&self) -> bool {
        *self.left() <= 0.0
    }
}

/// Takes a share of the keys of one staleness, evenly along the walk. So each database and each slot
/// loses that share, as the preview has said.
#[derive(Default)]
pub struct Ties {
    owed: f64,
}

impl Ties {
    pub fn takes(&mut self, amount: f64, share: f64) -> bool {
        if share == 1.0 {
            return true;
        }
        self.owed += amount * share;
        if self.owed <= 0.0 {
            return false;
        }
        self.owed -= amount;
        true
    }
}
