//! What a sweep may still take, on all primaries together.

use std::sync::{Mutex, MutexGuard};

use approx_evict::sketch::Weight;

use super::summary::Amounts;

pub struct Victim<'a> {
    pub name: &'a [u8],
    pub size: Amounts,
    /// It is of the cutoff's own age, of which only a part goes.
    pub is_tie: bool,
}

struct Balance {
    /// In the goal's unit, as is `ties`.
    total: f64,
    ties: f64,
    freed: Amounts,
}

pub struct Allowance {
    unit: Weight,
    balance: Mutex<Balance>,
}

impl Balance {
    fn subtract(&mut self, amount: f64, is_tie: bool) {
        self.total -= amount;
        self.ties -= if is_tie { amount } else { 0.0 };
    }
}

impl Allowance {
    /// `freed` is what earlier sweeps took.
    pub fn new(unit: Weight, total: f64, ties: f64, freed: Amounts) -> Self {
        Self { unit, balance: Mutex::new(Balance { total, ties, freed }) }
    }

    fn balance(&self) -> MutexGuard<'_, Balance> {
        self.balance.lock().expect("no holder panics")
    }

    /// Returns whether the key may go. If so, call `settle` once the server has answered.
    pub fn reserve(&self, victim: &Victim<'_>) -> bool {
        let mut balance = self.balance();
        let may_go = balance.total > 0.0 && (!victim.is_tie || balance.ties > 0.0);
        if may_go {
            balance.subtract(victim.size.by(self.unit), victim.is_tie);
        }
        may_go
    }

    pub fn settle(&self, victim: &Victim<'_>, was_deleted: bool) {
        let mut balance = self.balance();
        match was_deleted {
            true => balance.freed = balance.freed.plus(victim.size, 1.0),
            false => balance.subtract(-victim.size.by(self.unit), victim.is_tie),
        }
    }

    pub fn is_spent(&self) -> bool {
        self.balance().total <= 0.0
    }

    pub fn freed(&self) -> Amounts {
        self.balance().freed
    }
}
