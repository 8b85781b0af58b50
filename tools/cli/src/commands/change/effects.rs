//! What a change would do to the keys of a primary, found before it is made.

use anyhow::{Result, bail};
use approx_evict::syntax::{Budget, Level, Settings};
use serde_json::json;

use crate::commands::memory::holdings::{Size, ask_size};
use crate::connection::node::Node;
use crate::output::Output;
use crate::output::text::{bytes, keys, readable};

/// A larger limit is taken as meant.
const LEAST_PLAIN_LIMIT: f64 = 1e6;
/// No key costs the server less.
const LEAST_KEY_BYTES: f64 = 64.0;

/// A primary's limits once a change is made.
pub struct Limits {
    pub settings: Settings,
    pub maxmemory: u64,
    pub evicts_natively: bool,
    /// Those that the change sets.
    pub budgets: Vec<Budget>,
    pub moves_overall_limit: bool,
}

fn probably_meant(limit: Level) -> String {
    match limit {
        Level::Bytes(number @ ..=100) => format!(" Did you mean {number}mb, or {number}%?"),
        Level::Bytes(number) if number % 1000 != 0 && number % 1024 != 0 => {
            format!(" Did you mean {number}mb?")
        }
        _ => " A number with no unit is in bytes.".into(),
    }
}

impl Limits {
    fn limit_of(&self, budget: &Budget) -> f64 {
        budget.limit.of(self.settings.whole(self.maxmemory)) as f64
    }

    /// Fails for a limit that could hold no key.
    pub fn require_room_for_a_key(&self, node: &mut Node) -> Result<()> {
        let level = self.settings.limit(self.maxmemory) as f64;
        let empty_server = node.info.number("used_memory_startup");
        if self.moves_overall_limit && level > 0.0 && level < empty_server {
            bail!(
                "an approx.maxmemory of {} is less than {} takes with no keys, so every key would go.{} Nothing was changed",
                bytes(level),
                node.address,
                probably_meant(self.settings.maxmemory)
            );
        }
        for budget in &self.budgets {
            let limit = self.limit_of(budget);
            // A percentage of no limit is 0, and the server refuses that itself.
            if limit == 0.0 || limit >= LEAST_PLAIN_LIMIT {
                continue;
            }
            let size = ask_size(node, &budget.scope, &[]).and_then(|reply| Size::of(&reply));
            let mean = size.map_or(0.0, |size| size.bytes / size.keys.max(1.0));
            if limit < mean.max(LEAST_KEY_BYTES) {
                bail!(
                    "a budget of {} could hold no key of the scope of {}, so all of them would go.{} Nothing was changed",
                    bytes(limit),
                    readable(&budget.name),
                    probably_meant(budget.limit)
                );
            }
        }
        Ok(())
    }

    /// The keys and bytes of the budget's scope that are over its limit.
    fn excess_of(&self, budget: &Budget, node: &mut Node) -> Result<Size> {
        let parts = match &budget.each {
            None => vec![ask_size(node, &budget.scope, &[])?],
            Some(each) => {
                let depth = each.depth().to_string();
                let grouping = [b"GROUPBY", each.delimiter(), b"DEPTH", depth.as_bytes()];
                ask_size(node, &budget.scope, &grouping)?.field("groups")?.items().collect()
            }
        };
        let mut excess = Size { keys: 0.0, bytes: 0.0 };
        for part in &parts {
            let size = Size::of(part)?;
            let over = (size.bytes - self.limit_of(budget)).max(0.0);
            excess.bytes += over;
            excess.keys += size.keys * over / size.bytes.max(1.0);
        }
        Ok(excess)
    }

    /// `None` if nothing would evict for the whole server.
    fn overall_excess(&self, node: &Node) -> Option<Size> {
        let limit = match self.settings.limit(self.maxmemory) {
            0 if !self.evicts_natively || self.maxmemory == 0 => return None,
            0 => self.maxmemory,
            level => level,
        };
        let used = node.info.counted_memory() - node.info.number("approx_overhead_bytes");
        let data = (used - node.info.number("used_memory_startup")).max(1.0);
        let bytes = (used - limit as f64).clamp(0.0, data);
        Some(Size { keys: node.info.keyspace_total("keys") * bytes / data, bytes })
    }

    pub fn show_evictions(&self, node: &mut Node, output: &mut Output) -> Result<()> {
        let mut excesses = Vec::new();
        for budget in self.budgets.iter().filter(|own| self.limit_of(own) > 0.0) {
            let name = format!("the budget {}", readable(&budget.name));
            match self.excess_of(budget, node) {
                Ok(excess) => excesses.push((name, excess)),
                Err(cause) => {
                    output.warn(&format!("cannot tell what {name} would evict: {cause:#}"))?
                }
            }
        }
        let overall = self.overall_excess(node).filter(|_| self.moves_overall_limit);
        excesses.extend(overall.map(|excess| ("the server's limit".into(), excess)));
        for (limit, excess) in excesses {
            let address = &node.address;
            output.add(
                "would_evict",
                json!({"address": address, "limit": limit, "keys": excess.keys as u64, "bytes": excess.bytes as u64}),
            );
            let amount = match excess.bytes > 0.0 {
                true => format!("about {} in {}", bytes(excess.bytes), keys(excess.keys)),
                false => "nothing now".into(),
            };
            output.say(&format!("On {address}, {limit} would evict {amount}."))?;
        }
        Ok(())
    }
}
