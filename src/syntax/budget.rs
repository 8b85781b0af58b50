//! One budget, as the arguments of `APPROX.BUDGET SET` and as an entry of `approx.budgets`.

use std::fmt;

use super::args::{Args, MAX_INTEGER, bytes_amount, refusal};
use super::{Refusal, quoted};
use crate::evict::BudgetSpec;
use crate::policy::Policy;

const MAX_NAME_LEN: usize = 128;

#[derive(Debug, Clone, PartialEq)]
pub struct Budget {
    pub spec: BudgetSpec,
    /// Otherwise it follows `approx.policy`, and the policy in `spec` is not read.
    pub names_policy: bool,
    pub reserve: u64,
}

pub fn parse_budget(words: &[&[u8]], selected_db: u32) -> Result<Budget, Refusal> {
    let [name, limit, options @ ..] = words else {
        return Err("a budget needs a name and a number of bytes".into());
    };
    if !(1..=MAX_NAME_LEN).contains(&name.len()) {
        return Err(refusal("a budget's name", &format!("1 to {MAX_NAME_LEN} bytes"), name));
    }
    let limit = bytes_amount(limit).filter(|&bytes| bytes > 0).ok_or_else(|| {
        refusal("a budget's limit", "a number of bytes from 1 to below 2^63, such as 100mb", limit)
    })?;
    let mut args = Args::new(options, &["POLICY", "MINIDLE", "RESERVE"], selected_db);
    let (mut policy, mut min_idle_ms, mut reserve) = (None, 0, 0);
    while let Some(option) = args.next_option()? {
        match option {
            "POLICY" => policy = Some(args.policy()?),
            "RESERVE" => reserve = args.bytes()?,
            _ => min_idle_ms = args.integer(0..=MAX_INTEGER)?,
        }
    }
    if reserve > limit {
        return Err(format!(
            "RESERVE accepts at most the budget's limit of {limit} bytes, not {reserve}"
        ));
    }
    let (names_policy, policy) = (policy.is_some(), policy.unwrap_or(Policy::Adaptive));
    let spec = BudgetSpec { name: name.to_vec(), limit, scope: args.scope, policy, min_idle_ms };
    Ok(Budget { spec, names_policy, reserve })
}

impl fmt::Display for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let BudgetSpec { name, limit, scope, policy, min_idle_ms } = &self.spec;
        write!(f, "{} {limit}", quoted(name))?;
        if let Some(pattern) = &scope.pattern {
            write!(f, " MATCH {}", quoted(pattern.as_bytes()))?;
        }
        match scope.space {
            Some(db) => write!(f, " DB {db}")?,
            None => f.write_str(" DB ALL")?,
        }
        if scope.volatile {
            f.write_str(" VOLATILE")?;
        }
        if self.names_policy {
            write!(f, " POLICY {}", policy.name())?;
        }
        if *min_idle_ms > 0 {
            write!(f, " MINIDLE {min_idle_ms}")?;
        }
        if self.reserve > 0 {
            write!(f, " RESERVE {}", self.reserve)?;
        }
        Ok(())
    }
}
