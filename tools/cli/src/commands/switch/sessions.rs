//! A share of the memory for sessions, which nothing else can take and which they cannot pass.
//!
//! The rule: sessions get what they hold now and the memory that is still free, and a tenth more.
//! Its reserve equals its limit, so sessions go only when they fill it, and then the oldest first.

use anyhow::Result;
use approx_evict::policy::Policy;
use approx_evict::scope::{Glob, Scope};
use approx_evict::syntax::{Budget, Level, Settings};

use crate::commands::memory::holdings::bytes_of;
use crate::connection::node::Node;

/// Of `maxmemory`: the least for all patterns together, and the most for one that does not hold more already.
const USUAL_SHARES: std::ops::RangeInclusive<f64> = 0.08..=0.5;
/// A sample can read this much too low.
pub const SIZE_MARGIN: f64 = 1.1;

/// One pattern's shares of `maxmemory`, on the primary where they are largest.
#[derive(Clone, Copy, Default)]
pub struct Need {
    /// With less, sessions that are there now would go.
    least: f64,
    wanted: f64,
}

/// Raises the needs to this primary's, and returns each pattern's bytes there.
pub fn measure(
    node: &mut Node,
    patterns: &[Glob],
    planned: &Settings,
    needs: &mut [Need],
) -> Result<Vec<f64>> {
    if patterns.is_empty() {
        return Ok(Vec::new());
    }
    let whole = planned.whole(node.maxmemory() as u64) as f64;
    let level = planned.limit(node.maxmemory() as u64) as f64;
    let free_for_each = (level - node.info.counted_memory()).max(0.0) / patterns.len() as f64;
    let mut sizes = Vec::new();
    for (pattern, need) in patterns.iter().zip(needs) {
        let bytes = bytes_of(node, Some(pattern), planned.volatile_only)?;
        let usual = (SIZE_MARGIN * (bytes + free_for_each) / whole)
            .clamp(USUAL_SHARES.start() / patterns.len() as f64, *USUAL_SHARES.end());
        need.least = need.least.max(SIZE_MARGIN * bytes / whole);
        need.wanted = need.wanted.max(usual).max(need.least);
        sizes.push(bytes);
    }
    Ok(sizes)
}

/// Shares that add up to `room` at most. `None` if the sessions that are there need more.
pub fn shares(needs: &[Need], room: f64) -> Option<Vec<f64>> {
    let least: f64 = needs.iter().map(|own| own.least).sum();
    let extra: f64 = needs.iter().map(|own| own.wanted - own.least).sum();
    if least > room {
        return None;
    }
    let granted = if extra > room - least { (room - least) / extra } else { 1.0 };
    Some(needs.iter().map(|own| own.least + granted * (own.wanted - own.least)).collect())
}

/// It has a name that no budget of `planned` has.
pub fn budget(pattern: &Glob, share: f64, planned: &Settings) -> Budget {
    let name = |number: u32| match number {
        1 => b"sessions".into(),
        _ => format!("sessions-{number}").into_bytes(),
    };
    let is_free = |name: &Vec<u8>| planned.named_budgets().iter().all(|own| own.name != *name);
    let limit = Level::Percent((share * 1000.0).ceil().max(1.0) / 10.0);
    Budget {
        name: (1..).map(name).find(is_free).expect("the budgets are finite"),
        limit,
        scope: Scope {
            pattern: Some(pattern.clone()),
            space: None,
            volatile: planned.volatile_only,
        },
        policy: Some(if planned.policy == Policy::Ttl { Policy::Ttl } else { Policy::Lru }),
        min_idle_ms: 0,
        reserve: limit,
        each: None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lack_of_room_costs_only_the_room_to_grow() {
        let needs = [Need { least: 0.25, wanted: 0.5 }, Need { least: 0.0, wanted: 0.25 }];
        assert_eq!(shares(&needs, 0.8), Some(vec![0.5, 0.25]));
        assert_eq!(shares(&needs, 0.5), Some(vec![0.375, 0.125]));
        assert_eq!(shares(&needs, 0.2), None);
    }
}
