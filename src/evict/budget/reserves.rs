//! Floors under scopes.
//!
//! The rule: a budget may not take a key if that would leave another budget that holds the key
//! with less than its reserve.

use super::Budgets;
use super::quota::{LEVEL_SHARE, Quota};
use crate::error::{Error, require};
use crate::evict::host::{Host, Sample, has_expired};
use crate::scope::Scope;

/// The named budgets that cannot spare a key.
pub(super) type Keepers = smallvec::SmallVec<[usize; 4]>;

impl Budgets {
    /// Gives a named budget a floor that no other budget takes it below. It lasts for as long as
    /// `configure` keeps the name.
    pub fn set_reserve(&mut self, name: &[u8], bytes: u64) -> Result<(), Error> {
        let at = self.place_of(name)?;
        let quota = &mut self.quotas[at];
        require(bytes == 0 || quota.rule().is_none(), "a reserve", "0 for each prefix")?;
        require(bytes <= quota.spec.limit, "a reserve", "at most its budget's limit")?;
        self.reserving += usize::from(bytes > 0);
        self.reserving -= usize::from(std::mem::replace(&mut quota.reserve, bytes) > 0);
        Ok(())
    }

    /// Whether the reserves add up to more than `room`, or those within a budget to more than its
    /// level. Scopes that neither contain nor lie within each other count as disjoint.
    pub fn reserves_exceed(&self, room: u64) -> bool {
        let named = &self.quotas[..self.declared];
        let mut reserving: Vec<_> = named.iter().filter(|quota| quota.reserve > 0).collect();
        // Where two scopes nest, the larger reserve can hold the smaller.
        reserving.sort_by_key(|quota| std::cmp::Reverse(quota.reserve));
        let mut disjoint: Vec<&Quota> = Vec::new();
        for quota in &reserving {
            if !disjoint.iter().any(|wider| wider.spec.scope.covers(&quota.spec.scope)) {
                disjoint.push(quota);
            }
        }
        let within = |scope: &Scope, except: Option<&Quota>| {
            let inner = |quota: &&&Quota| {
                scope.covers(&quota.spec.scope)
                    && except.is_none_or(|own| !std::ptr::eq(own, **quota))
            };
            let sum: f64 = disjoint.iter().filter(inner).map(|quota| quota.reserve as f64).sum();
            reserving.iter().filter(inner).map(|quota| quota.reserve as f64).fold(sum, f64::max)
        };
        within(&Scope::default(), None) > room as f64 * LEVEL_SHARE
            || named.iter().filter(|quota| quota.rule().is_none()).any(|quota| {
                within(&quota.spec.scope, Some(quota)) > quota.spec.limit as f64 * LEVEL_SHARE
            })
    }

    #[inline]
    pub(super) fn keepers(&self, sample: &mut Sample<'_>, host: &mut impl Host) -> Keepers {
        if self.reserving == 0 || has_expired(&sample.facts, host) {
            return Keepers::new();
        }
        let mut keepers = self.holders(sample.key);
        keepers.retain(|&mut at| {
            let quota = &self.quotas[at];
            quota.reserve > 0
                && quota.counts(sample)
                && quota.ledger.bytes - (sample.bytes(host) as f64) < quota.reserve as f64
        });
        keepers
    }
}
