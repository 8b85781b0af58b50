//! Finding the queues and sessions that nothing protects.

use std::collections::BTreeMap;

use anyhow::Result;
use approx_evict::scope::{GlobSet, Key, Scope};
use approx_evict::syntax::Settings;

use super::bindings::{patterns_of, queues_of};
use super::{CELERY, is_session, recognise, usual_names};
use crate::commands::keyspace::{Progress, Walk, databases};
use crate::connection::node::Node;

/// Of one kind. It is one more than can be protected, so a plan never takes a part for the whole.
const MAX_PATTERNS: usize = 1025;

#[derive(Default)]
pub struct Search {
    /// The patterns that each unprotected kind of key needs. No name is kept: a session's is a secret.
    pub exposed: BTreeMap<&'static str, Vec<Vec<u8>>>,
    /// Some node had more keys than were read.
    pub is_partial: bool,
}

impl Search {
    /// Reads up to about `most_keys` names of each of a primary's databases. The connection is left
    /// in the last of them. With `keeps_lasting_keys`, only a named budget can take a key without a TTL.
    pub fn look_at(
        &mut self,
        node: &mut Node,
        settings: &Settings,
        keeps_lasting_keys: bool,
        most_keys: u64,
    ) -> Result<()> {
        let guard = Guard::new(settings, keeps_lasting_keys);
        let progress = Progress::hidden();
        for (db, _) in databases(node, None)? {
            node.select(db)?;
            for name in usual_names() {
                if node.ask(&[b"TYPE", &name[..]]).is_ok_and(|found| found.text() != "none") {
                    self.note(node, &guard, &name);
                }
            }
            let mut pages = Walk::whole(Some(db), &progress).pages(node)?;
            let mut read = 0;
            while let Some(page) = pages.next(node)? {
                page.names.iter().for_each(|name| self.note(node, &guard, name));
                read += page.names.len() as u64;
                if read >= most_keys && !page.ends_database {
                    self.is_partial = true;
                    break;
                }
            }
        }
        Ok(())
    }

    fn note(&mut self, node: &mut Node, guard: &Guard, name: &[u8]) {
        let Some((kind, patterns)) = recognise(name) else { return };
        self.expose(node, guard, name, kind, patterns);
        for queue in queues_of(node, name) {
            let patterns =
                recognise(&queue).map_or_else(|| patterns_of(&queue).into(), |own| own.1);
            self.expose(node, guard, &queue, CELERY, patterns);
        }
    }

    fn expose(
        &mut self,
        node: &mut Node,
        guard: &Guard,
        name: &[u8],
        kind: &'static str,
        mut patterns: Vec<Vec<u8>>,
    ) {
        let known = self.exposed.get(kind).map_or(&[][..], Vec::as_slice);
        patterns.retain(|pattern| !known.contains(pattern) && !guard.patterns.contains(pattern));
        if patterns.is_empty()
            || known.len() >= MAX_PATTERNS
            || guard.protected.matches(name)
            || is_session(kind) && guard.reserves(Key { space: node.db, name })
            || guard.spares_for_lack_of_ttl(node, name)
        {
            return;
        }
        self.exposed.entry(kind).or_default().extend(patterns);
    }
}

/// What keeps keys from being evicted on one node.
struct Guard {
    patterns: Vec<Vec<u8>>,
    protected: GlobSet,
    reserved: Vec<Scope>,
    /// Unless `None`, only these scopes can lose a key that has no TTL.
    lasting_keys_at_risk: Option<Vec<Scope>>,
}

impl Guard {
    fn new(settings: &Settings, keeps_lasting_keys: bool) -> Self {
        let scopes = || settings.budgets(0).map(|(spec, _)| spec.scope).collect();
        let reserving = settings.named_budgets().iter().filter(|own| !own.reserve.is_zero());
        Self {
            reserved: reserving.map(|own| own.scope.clone()).collect(),
            patterns: settings.protected().iter().map(|glob| glob.as_bytes().into()).collect(),
            protected: GlobSet::new(settings.protected().iter().cloned()),
            lasting_keys_at_risk: keeps_lasting_keys.then(scopes),
        }
    }

    fn reserves(&self, key: Key<'_>) -> bool {
        self.reserved.iter().any(|scope| scope.names(key))
    }

    fn spares_for_lack_of_ttl(&self, node: &mut Node, name: &[u8]) -> bool {
        let key = Key { space: node.db, name };
        self.lasting_keys_at_risk
            .as_ref()
            .is_some_and(|scopes| !scopes.iter().any(|scope| scope.contains(key, false)))
            && node.ask(&[b"PTTL", name]).is_ok_and(|ttl| ttl.text().starts_with('-'))
    }
}
