//! Keeping the budgets' sizes in step with what others do to the keys.

use super::Budgets;
use super::quota::Quota;
use crate::evict::host::{Host, Sample, hash_name};
use crate::policy::History;
use crate::scope::Key;

impl Budgets {
    /// For when a space, or with `None` every space, has been emptied or replaced.
    pub fn invalidate(&mut self, space: Option<u32>) {
        for quota in &mut self.quotas {
            if space.zip(quota.spec.scope.space).is_none_or(|(changed, own)| changed == own) {
                quota.ledger = Default::default();
                quota.reaper.forget_candidates();
                quota.forget_shortage();
                self.lap.begun = false;
            }
        }
    }

    /// For when writes were missed: every size is counted again soon.
    /// If some may have shrunk a scope, nothing is evicted from it until then.
    pub fn doubt_all(&mut self, may_have_shrunk: bool) {
        for quota in &mut self.quotas[..self.named] {
            quota.ledger.trusted &= !may_have_shrunk;
            quota.ledger.doubt(quota.spec.limit as f64 + 1.0, quota.level);
        }
    }

    /// A key has gone by other hands than these budgets'.
    pub fn note_removed(&mut self, key: Key<'_>) {
        Self::for_named(&self.index, &mut self.quotas, key, |quota| {
            let mean = quota.ledger.mean_bytes();
            quota.ledger.doubt(mean, quota.level);
            quota.ledger.adjust(-1.0, mean, self.lap.anywhere());
        });
    }

    /// A key has been created, or else changed.
    pub fn note_written(
        &mut self,
        key: Key<'_>,
        created: bool,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        let mut looked_up = None;
        let place = self.lap.anywhere();
        let mut visit = |quota: &mut Quota, counts: bool| {
            let candidate = quota.takes_any_key()
                || (created && quota.reaper.wants_new_keys() && quota.is_near());
            let measures =
                counts && (created || quota.ledger.unsure_growth <= quota.spec.limit as f64);
            if !candidate && !measures {
                if counts {
                    quota.ledger.doubt(0.0, quota.level);
                }
                return;
            }
            let found = looked_up.get_or_insert_with(|| {
                let facts = host.lookup(key, None)?;
                Some(Sample { key, hash: hash_name(history, key.name), facts })
            });
            let sample =
                found.as_mut().filter(|sample| sample.expires() || !quota.spec.scope.volatile);
            let Some(sample) = sample else {
                if counts && !created {
                    quota.ledger.doubt(0.0, quota.level);
                } else if counts && found.is_none() {
                    // Already gone: this cancels the `note_removed` that follows.
                    quota.ledger.adjust(1.0, quota.ledger.mean_bytes(), place);
                }
                return;
            };
            if counts && created {
                quota.ledger.adjust(1.0, sample.bytes(host) as f64, place);
            } else if counts {
                quota.ledger.doubt(sample.bytes(host) as f64, quota.level);
            }
            if candidate {
                quota.offer_written(sample, host, history);
            }
        };
        Self::for_named(&self.index, &mut self.quotas, key, |quota| visit(quota, true));
        if let Some(overall) = self.quotas.get_mut(self.named) {
            visit(overall, false);
        }
    }
}
