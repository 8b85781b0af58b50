//! One budget, as the arguments of `APPROX.BUDGET SET` and as an entry of `approx.budgets`.

use std::fmt;

use super::amounts::{Level, MAX_INTEGER};
use super::args::{Args, refusal};
use super::{Refusal, quoted};
use crate::evict::BudgetSpec;
use crate::policy::Policy;
use crate::scope::{Grouping, Scope};

const MAX_NAME_LEN: usize = 128;
const AMOUNT: &str = "bytes from 1 to below 2^63, such as 100mb, or up to 100% of maxmemory";

#[derive(Debug, Clone, PartialEq)]
pub struct Budget {
    pub name: Vec<u8>,
    pub limit: Level,
    pub scope: Scope,
    /// `None` follows `approx.policy`.
    pub policy: Option<Policy>,
    pub min_idle_ms: u64,
    pub reserve: Level,
    /// Set if the limit holds for each prefix.
    pub each: Option<Grouping>,
}

impl Budget {
    pub fn has_share(&self) -> bool {
        self.limit.is_share() || self.reserve.is_share()
    }

    /// With its reserve. A percentage is of `whole`, and holds nothing back while that is 0.
    pub(super) fn resolve(&self, whole: u64, usual_policy: Policy) -> (BudgetSpec, u64) {
        let Self { name, scope, min_idle_ms, .. } = self.clone();
        let limit = if self.limit.is_share() && whole == 0 {
            MAX_INTEGER
        } else {
            self.limit.of(whole).max(1)
        };
        let policy = self.policy.unwrap_or(usual_policy);
        (BudgetSpec { name, limit, scope, policy, min_idle_ms }, self.reserve.of(whole).min(limit))
    }
}

pub fn parse_budget(words: &[&[u8]], selected_db: u32) -> Result<Budget, Refusal> {
    let [name, limit, options @ ..] = words else {
        return Err("a budget needs a name and a number of bytes".into());
    };
    if !(1..=MAX_NAME_LEN).contains(&name.len()) {
        return Err(refusal("a budget's name", &format!("1 to {MAX_NAME_LEN} bytes"), name));
    }
    let limit = Level::parse(limit)
        .filter(|limit| !limit.is_zero())
        .ok_or_else(|| refusal("a budget's limit", AMOUNT, limit))?;
    let mut args =
        Args::new(options, &["POLICY", "MINIDLE", "RESERVE", "EACH", "DEPTH"], selected_db);
    let (mut delimiter, mut depth) = (None, None);
    let (mut policy, mut min_idle_ms, mut reserve) = (None, 0, Level::Bytes(0));
    while let Some(option) = args.next_option()? {
        match option {
            "POLICY" => policy = Some(args.policy()?),
            "RESERVE" => {
                let word = args.word(AMOUNT)?;
                reserve = Level::parse(word).ok_or_else(|| refusal(option, AMOUNT, word))?;
            }
            "EACH" => delimiter = Some(args.delimiter()?),
            "DEPTH" => depth = Some(args.depth()?),
            _ => min_idle_ms = args.milliseconds()?,
        }
    }
    let each = match delimiter {
        None if depth.is_some() => return Err("DEPTH needs EACH".into()),
        Some(_) if !reserve.is_zero() => return Err("RESERVE cannot go with EACH".into()),
        _ => delimiter.and_then(|delimiter| Grouping::new(delimiter, depth.unwrap_or(1)).ok()),
    };
    if reserve.is_share() == limit.is_share() && reserve.of(MAX_INTEGER) > limit.of(MAX_INTEGER) {
        let unit = if limit.is_share() { "" } else { " bytes" };
        return Err(format!(
            "RESERVE accepts at most the budget's limit of {limit}{unit}, not {reserve}"
        ));
    }
    Ok(Budget { name: name.to_vec(), limit, scope: args.scope, policy, min_idle_ms, reserve, each })
}

impl fmt::Display for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, limit, scope, policy, min_idle_ms, reserve, each } = self;
        write!(f, "{} {limit}", quoted(name))?;
        if let Some(pattern) = &scope.pattern {
            write!(f, " MATCH {}", quoted(pattern.as_bytes()))?;
            for exception in pattern.exceptions() {
                write!(f, " EXCEPT {}", quoted(exception.as_bytes()))?;
            }
        }
        match scope.space {
            Some(db) => write!(f, " DB {db}")?,
            None => f.write_str(" DB ALL")?,
        }
        if scope.volatile {
            f.write_str(" VOLATILE")?;
        }
        if let Some(policy) = policy {
            write!(f, " POLICY {}", policy.name())?;
        }
        if *min_idle_ms > 0 {
            write!(f, " MINIDLE {min_idle_ms}")?;
        }
        if !reserve.is_zero() {
            write!(f, " RESERVE {reserve}")?;
        }
        if let Some(each) = each {
            write!(f, " EACH {}", quoted(each.delimiter()))?;
            if each.depth() > 1 {
                write!(f, " DEPTH {}", each.depth())?;
            }
        }
        Ok(())
    }
}
