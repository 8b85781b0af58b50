//! Settings that work against each other. Each is logged when it arises, and stays in INFO.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Warning {
    NativePolicy,
    NativePolicyAndReserves,
    NoMaxmemory,
    NoClock,
    Reserves,
    NotReplicated,
}

impl Warning {
    pub fn code_and_text(self) -> (&'static str, &'static str) {
        match self {
            Self::NativePolicy => (
                "native_policy_can_evict_protected_keys",
                "the server's own maxmemory-policy can evict protected keys; set it to noeviction",
            ),
            Self::NativePolicyAndReserves => (
                "native_policy_can_evict_reserved_keys",
                "the server's own maxmemory-policy knows nothing of reserves; set it to noeviction",
            ),
            Self::NoMaxmemory => (
                "percentage_without_maxmemory",
                "approx.maxmemory or a budget is a share of maxmemory, which is 0, so it is off",
            ),
            Self::NoClock => (
                "policy_needs_tracking",
                "a budget's policy cannot tell keys apart with approx.tracking no; set it to auto",
            ),
            Self::NotReplicated => (
                "change_is_not_replicated",
                "budgets and protections are not replicated, and a failover would lose this change; make it on every replica too, as approx-evict apply does",
            ),
            Self::Reserves => (
                "reserves_exceed_limit",
                "the reserves cannot all hold within approx.maxmemory or a wider budget; lower them",
            ),
        }
    }
}
