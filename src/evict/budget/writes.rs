//! Keeping the budgets' sizes in step with what others do to the keys.
//!
//! The rule: a new key is measured, and so is a write that may be large. Any other change only
//! puts the size in doubt, since measuring a collection at each write would cost too much.

use super::Budgets;
use super::each::{Rule, Source};
use super::quota::Quota;
use crate::evict::host::{Host, Sample, hash_key};
use crate::policy::History;
use crate::scope::Key;

impl Budgets {
    /// For when a space, or with `None` every space, has been emptied or replaced.
    pub fn invalidate(&mut self, space: Option<u32>) {
        for quota in &mut self.quotas {
            if space.zip(quota.spec.scope.space).is_none_or(|(changed, own)| changed == own) {
                quota.ledger = Default::default();
                quota.restart(quota.chooser.tuning, None);
                quota.rule_mut().into_iter().for_each(Rule::doubt);
                self.pass = None;
            }
        }
    }

    /// For when writes were missed: every size is counted again soon.
    /// If some may have shrunk a scope, nothing is evicted from it until then.
    pub fn doubt_all(&mut self, may_have_shrunk: bool) {
        if may_have_shrunk {
            self.quotas.iter_mut().for_each(|quota| quota.chooser.spared.note_removed(u64::MAX));
        }
        for quota in &mut self.quotas[..self.named] {
            quota.ledger.doubt(quota.spec.limit as f64 + 1.0, quota.level);
            quota.rule_mut().into_iter().for_each(Rule::doubt);
            if may_have_shrunk {
                quota.ledger.distrust();
            }
        }
    }

    /// A key has gone by other hands than these budgets'.
    /// With the history, the removal of an old key does not widen the spared share.
    pub fn note_removed_with(&mut self, key: Key<'_>, history: Option<&History>) {
        let place = self.anywhere();
        for at in self.holders(key).into_iter().chain(self.overall_holding(key)) {
            let quota = &mut self.quotas[at];
            quota.chooser.note_removed(key, history);
            if at < self.named {
                quota.ledger.note_removed(key, place, quota.level);
            }
        }
    }

    /// The size from which a write counts as large in some budget.
    pub fn large_write_bytes(&self) -> u64 {
        self.quotas.iter().map(Quota::large_bytes).min().unwrap_or(u64::MAX)
    }

    /// If not, a change to an existing key need only be reported when it is large.
    pub fn needs_every_change(&self) -> bool {
        self.named > 0 || self.quotas.iter().any(|quota| quota.is_resting())
    }

    /// A short way through `note_written_within`, for a new key that the history has recorded.
    /// False if it does not apply.
    #[cfg(feature = "module")]
    #[inline]
    pub(crate) fn note_stored(&mut self, key: Key<'_>, at_most: u64, history: &History) -> bool {
        let ([quota], 0) = (&mut self.quotas[..], self.named) else { return false };
        let applies = !(quota.spec.scope.volatile
            || !quota.spec.scope.names(key)
            || quota.is_resting()
            || at_most > quota.chooser.large_bytes());
        if applies && quota.remembers_new_keys() {
            quota.chooser.note_created(key, at_most, history);
        }
        applies
    }

    /// A key has been created, or else changed, by a write that added `at_most` bytes. Give
    /// `u64::MAX` if that is unknown.
    pub fn note_written_within(
        &mut self,
        key: Key<'_>,
        created: bool,
        at_most: u64,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        let recorded = || history.filter(|history| history.knows(history.hasher().hash_key(key)));
        let (mut looked_up, place, holders) = (None, self.anywhere(), self.holders(key));
        let mut added = at_most;
        for at in holders.iter().copied().chain(self.overall_holding(key)) {
            let lifts_reserve = self.quotas[at].is_resting()
                && holders.iter().any(|&other| other != at && self.quotas[other].reserve > 0);
            let (quota, named) = (&mut self.quotas[at], at < self.named);
            let remembers = created && quota.remembers_new_keys();
            // A new expiry brings a whole key into a volatile scope.
            let enters = match quota.spec.scope.volatile {
                true if named => {
                    created || quota.ledger.unmeasured_growth() <= quota.spec.limit as f64
                }
                true => remembers,
                false => named && created,
            };
            if !(enters || quota.is_resting() || at_most > quota.large_bytes()) {
                if named {
                    quota.ledger.doubt(at_most as f64, quota.level);
                } else if remembers {
                    recorded().inspect(|history| quota.chooser.note_created(key, at_most, history));
                }
                continue;
            }
            let found = looked_up.get_or_insert_with(|| {
                let facts = host.lookup(key, None)?;
                Some(Sample::new(key, hash_key(history, key), facts))
            });
            let gone = found.is_none();
            let overhead = found.as_ref().map_or(0, |sample| host.overhead(&sample.facts));
            if quota.rule().is_some() {
                let counted = found.as_mut().filter(|sample| quota.counts(sample));
                added = counted.map_or(0, |sample| sample.bytes(host) + overhead);
            }
            let mut sample = found.as_mut().filter(|sample| quota.counts(sample));
            match (sample.as_mut().filter(|_| named).map(|sample| sample.bytes(host)), created) {
                _ if !named => {}
                (Some(bytes), true) => {
                    quota.ledger.note_created(key, bytes as f64, place, quota.level);
                    quota.ledger.note_overhead(overhead);
                }
                (bytes, false) => quota.ledger.doubt(bytes.unwrap_or(0) as f64, quota.level),
                // This cancels the `note_removed` that follows.
                (None, true) if gone => {
                    quota.ledger.note_created(key, quota.ledger.mean_bytes(), place, quota.level)
                }
                (None, true) => {}
            }
            match sample {
                // The write may have lifted a scope off its reserve, and its older keys go first.
                Some(_) if lifts_reserve => {
                    quota.chooser.withhold_recent();
                    quota.expect_candidate(host.now_ms());
                }
                Some(sample) => {
                    if remembers {
                        recorded().inspect(|history| {
                            quota.chooser.note_created(key, sample.bytes(host), history)
                        });
                    }
                    quota.offer_written(sample, host, history);
                }
                None => {}
            }
        }
        for at in holders {
            self.note_prefix_bytes(at, key, (added, Source::Write), host.now_ms());
        }
    }
}
